#include "aidl/json/json.h"
#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/commands/services/call-method.h"
#include "cli/commands/services/value.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/interface.h"
#include "cli/query/node.h"
#include <ctype.h>
#include <string.h>

enum {
    MAX_RESULTS = 64
};

typedef struct Call {
    const Invocation *invocation;
    const char *name;
    uint32_t code;
    uint64_t timeout;
    const ValueType *results[MAX_RESULTS];
    size_t n_results;
} Call;

static bool takes_value(const char *word) {
    const ValueType *type = value_type_find(word);
    return type && type->expected;
}

static ExitStatus parse_results(Call *call, const char *list) {
    char *rest = strdupa(list);
    for (const char *name; (name = strtok_r(rest, ", ", &rest));) {
        const ValueType *type = value_type_find(name);
        if (!type || !type->read || call->n_results == MAX_RESULTS)
            return command_misused(call->invocation,
                                   "--reply \"%s\": expected up to %d of " VALUE_READABLE, name,
                                   MAX_RESULTS);
        call->results[call->n_results++] = type;
    }
    return EXIT_DONE;
}

static ExitStatus parse_call(Call *call, const Invocation *invocation) {
    *call = (Call){.invocation = invocation, .name = invocation->argv[0], .timeout = NO_DEADLINE};
    int64_t code = 0;
    if (!value_parse_integer(invocation->argv[1], 32, &code) || code < 0)
        return command_misused(invocation,
                               "the code \"%s\": expected a number, such as 1, or a method",
                               invocation->argv[1]);
    call->code = (uint32_t)code;
    const char *results = invocation_option(invocation, "reply");
    if (results && invocation_option(invocation, "oneway"))
        return command_misused(invocation, "a oneway call has no reply to read");
    const ExitStatus status = results ? parse_results(call, results) : EXIT_DONE;
    return status == EXIT_DONE ? invocation_seconds(invocation, "timeout", &call->timeout) : status;
}

static ExitStatus write_values(const Invocation *invocation, bm_parcel *parcel, bool is_dry_run) {
    for (char **word = invocation->argv + 2; *word; word++) {
        const ValueType *type = value_type_find(*word);
        if (!type)
            return command_misused(invocation, "\"%s\" is not a type; expected " VALUE_CHOICES,
                                   *word);
        if (type->expected && !*++word)
            return command_misused(invocation, "%s needs a value: %s", type->name, type->expected);
        errno = 0;
        if (!(is_dry_run && type->opens_file) && !type->write(parcel, *word))
            return command_misused(invocation, "%s \"%s\": expected %s%s%s", type->name, *word,
                                   type->expected, errno ? ": " : "", errno ? strerror(errno) : "");
    }
    return EXIT_DONE;
}

/* A service need not use exception headers, so only a whole and well-formed one counts. */
static bool holds_exception(bm_parcel *reply) {
    const FlatReader start = *parcel_reader(reply);
    const bool thrown =
        bm_parcel_read_exception(reply) == BM_EXCEPTION &&
        exception_name(bm_parcel_exception(reply)) &&
        (bm_parcel_remaining(reply) == 0 || bm_parcel_exception(reply) == BM_EX_PARCELABLE);
    *parcel_reader(reply) = start;
    return thrown;
}

static json_t *describe_reply(bm_parcel *reply, bool thrown) {
    json_t *exception = thrown ? aidl_exception_to_json(reply) : json_null();
    return json_pack("{si so sI so}", "status", 0, "data",
                     value_hex(bm_parcel_data(reply), bm_parcel_size(reply)), "objects",
                     (json_int_t)parcel_reader(reply)->n_offsets, "exception", exception);
}

static void print_values(const json_t *values) {
    size_t index;
    json_t *value;
    json_array_foreach (values, index, value) {
        AUTO_FREE char *text = json_dumps(value, JSON_ENCODE_ANY);
        output_line("%s", json_is_string(value) ? json_string_value(value) : text);
    }
}

static ExitStatus show_reply(const Call *call, bm_parcel *reply) {
    const bool thrown = holds_exception(reply);
    json_auto_t *values = call->n_results > 0 && !thrown ? json_array() : NULL;
    for (size_t i = 0; values && i < call->n_results; i++)
        json_array_append_new(values, call->results[i]->read(reply));
    if (bm_parcel_error(reply))
        return command_failed("%s: the reply does not hold the types given to --reply: %s",
                              call->name, bm_strerror(bm_parcel_error(reply)));

    ExitStatus status = EXIT_DONE;
    if (call->invocation->json) {
        json_t *description = describe_reply(reply, thrown);
        json_object_set(description, "values", values ? values : json_null());
        status = command_print_json(description);
    } else if (call->n_results > 0) {
        print_values(values);
    } else {
        fputs("Result: ", stdout);
        value_print_parcel(reply);
        putchar('\n');
    }
    if (!thrown)
        return status;
    exception_explain(reply);
    return command_failed("%s: %s", call->name, error_message());
}

static ExitStatus show_failure(const Call *call, int status) {
    if (call->invocation->json)
        command_print_json(
            json_pack("{si so}", "status", status, "error", json_of_text(error_message())));
    else if (call->n_results == 0)
        printf("Result: Parcel(Error: %#llx \"%s\")\n", (long long)status,
               status < -EHWPOISON ? bm_strerror(status) : strerror(-status));
    return node_call_failed(call->name);
}

static ExitStatus make_call(const Call *call, const Node *node, bm_object *service) {
    const Invocation *invocation = call->invocation;
    node_limit_calls(call->name, call->timeout);
    const char *interface = invocation_option(invocation, "interface");
    AUTO_FREE char *asked = NULL;
    /* A service that will not name an interface checks no token. */
    if (!interface && call->code <= BM_LAST_CODE && bm_get_interface(service, &asked) == 0)
        interface = asked;
    AUTO_PARCEL bm_parcel *request =
        bm_parcel_new(node->connection, interface && *interface ? interface : NULL);
    const ExitStatus status = write_values(invocation, request, false);
    if (status != EXIT_DONE)
        return status;

    const bool oneway = invocation_option(invocation, "oneway");
    AUTO_PARCEL bm_parcel *reply = NULL;
    const int r = bm_transact(service, call->code, request, &reply, oneway ? BM_ONEWAY : 0);
    watchdog_disarm();
    if (r < 0)
        return show_failure(call, r);
    if (!oneway)
        return show_reply(call, reply);
    return invocation->json ? command_print_json(json_pack("{si}", "status", 0)) : EXIT_DONE;
}

/* Mistakes show before the node is asked. Files are left out, since opening one may consume it. */
static ExitStatus check_values(const Invocation *invocation) {
    AUTO_PARCEL bm_parcel *scratch = bm_parcel_new(NULL, NULL);
    return write_values(invocation, scratch, true);
}

static ExitStatus run_call(const Invocation *invocation) {
    if (isalpha((unsigned char)invocation->argv[1][0]) || invocation->argv[1][0] == '_')
        return call_method(invocation);
    Call call;
    AUTO_NODE Node node = {0};
    AUTO_OBJECT bm_object *service = NULL;
    ExitStatus status = parse_call(&call, invocation);
    if (status == EXIT_DONE)
        status = check_values(invocation);
    if (status == EXIT_DONE)
        status = node_open_service(&node, invocation, &service);
    return status == EXIT_DONE ? make_call(&call, &node, service) : status;
}

const Command command_call = {
    .name = "call",
    .arguments = "NAME METHOD [JSON]...\nNAME CODE [TYPE VALUE]...",
    .summary = "Call one of a service's methods, and print the reply",
    .details = "`bindermesh describe NAME` lists the METHODs. Give one JSON value for each in\n"
               "and inout argument, and a length for each out array. Write an enum as the name\n"
               "of its value, a parcelable as a JSON object, and a union as an object with one\n"
               "member. To pass a binder object, give a service's name. To pass a file\n"
               "descriptor, give a file's path or the number of an open descriptor.\n"
               "\n"
               "A CODE is a method's number, as in Android's `service call`. The request starts\n"
               "with the name of the service's interface, followed by your values:\n"
               "  bool B             true or false\n"
               "  i32 N, i64 N       integers, decimal or 0x hexadecimal\n"
               "  f N, d N           a float, a double\n"
               "  s16 TEXT, s8 TEXT  a UTF-16 string (AIDL's String), a UTF-8 string\n"
               "  bytes HEX          a byte[], as two hexadecimal digits for each byte\n"
               "  null               a null binder object\n"
               "  fd FILE            a descriptor of FILE, opened for reading\n"
               "  nfd N              this command's open descriptor N\n"
               "  afd FILE           a copy of FILE in read-only shared memory\n"
               "An AIDL reply starts with an i32 that is 0 for success. The exit status is 1 if\n"
               "the call fails or the reply is an exception.",
    .example = "bindermesh call demo.store put '\"colour\"' '\"blue\"'\n"
               "bindermesh call demo.echo 1 s16 hello\n"
               "bindermesh call --reply i32,s16 demo.echo 1 s16 hello",
    .options = {AIDL_OPTION,
                {"reply", "TYPES", "with a CODE: read the reply as a list of TYPEs"},
                {"oneway", NULL, "with a CODE: do not wait for a reply"},
                {"interface", "NAME", "the interface name to send, or \"\" to send none"},
                {"timeout", "SECONDS", "fail after this long (default: never)"}},
    .min_arguments = 2,
    .max_arguments = COMMAND_ANY_NUMBER,
    .takes_value = takes_value,
    .reports = true,
    .run = run_call,
};
