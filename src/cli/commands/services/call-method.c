#include "cli/commands/services/call-method.h"
#include "aidl/json/json.h"
#include "base/json.h"
#include "cli/common/timeout.h"
#include "cli/query/interface.h"
#include "cli/query/node.h"

enum {
    FIRST_VALUE = 2 /* among the command's arguments */
};

/* The request has the length of an `out` array, but nothing of a fixed one or of a List. */
typedef enum Given {
    GIVEN_SENT_ONLY,
    GIVEN_FIXED_ARRAYS,
    GIVEN_LISTS,
} Given;

typedef struct MethodCall {
    const Invocation *invocation;
    const char *name;
    Node *node;
    AidlSchema *schema;
    const AidlMember *method;
} MethodCall;

static bool is_given(const AidlMember *argument, Given given) {
    const AidlType *type = argument->type;
    const bool is_fixed = type->length || (type->element && type->element->length);
    return argument->direction != BM_OUT || (is_fixed && given >= GIVEN_FIXED_ARRAYS) ||
           (type->is_list && given == GIVEN_LISTS);
}

static int count_given(const AidlMember *method, Given given) {
    int count = 0;
    AIDL_FOR_EACH (argument, method->arguments)
        count += is_given(argument, given);
    return count;
}

static ExitStatus wrong_count(const MethodCall *call) {
    AUTO_FREE char *signature = aidl_signature(call->method);
    const int count = count_given(call->method, GIVEN_SENT_ONLY);
    return command_misused(call->invocation, "%s takes %d JSON value%s, not %d: %s",
                           call->method->name, count, count == 1 ? "" : "s",
                           call->invocation->argc - FIRST_VALUE, signature ? signature : "");
}

static ExitStatus read_argument(const MethodCall *call, JsonReader *reader,
                                const AidlMember *argument, int position, void *value) {
    const char *word = call->invocation->argv[position];
    snprintf(reader->place, sizeof reader->place, "%s", argument->name);
    json_error_t error;
    json_auto_t *json =
        json_loads(word, JSON_DECODE_ANY | JSON_ALLOW_NUL | JSON_REJECT_DUPLICATES, &error);
    if (!json)
        return command_misused(
            call->invocation, "%s, argument %d, %s: expected %s as JSON, but at column %d: %s%s",
            call->method->name, position - FIRST_VALUE + 1, argument->name,
            argument->type->spelling, error.column, error.text,
            argument->type->table.kind == BM_KIND_STRING ? "; write text as '\"text\"'" : "");
    const bool is_sent = argument->direction & BM_IN;
    if (!(is_sent ? aidl_from_json : aidl_length_from_json)(reader, argument->type, json, value))
        return command_misused(call->invocation, "%s, argument %d, %s", call->method->name,
                               position - FIRST_VALUE + 1, reader->error);
    return EXIT_DONE;
}

static ExitStatus read_arguments(const MethodCall *call, bm_parcel *owner, void *const *values) {
    Given given = GIVEN_SENT_ONLY;
    while (count_given(call->method, given) != call->invocation->argc - FIRST_VALUE)
        if (given++ == GIVEN_LISTS)
            return wrong_count(call);
    JsonReader reader = {
        .schema = call->schema, .connection = call->node->connection, .owner = owner};
    void *const *next = call->method->type ? values + 1 : values;
    int position = FIRST_VALUE;
    ExitStatus status = EXIT_DONE;
    AIDL_FOR_EACH (argument, call->method->arguments) {
        if (status == EXIT_DONE && is_given(argument, given))
            status = read_argument(call, &reader, argument, position++, *next);
        next++;
    }
    return status;
}

static ExitStatus print_json(const json_t *json, bool ascii) {
    AUTO_FREE char *text = aidl_json_text(json, ascii);
    if (!text)
        return command_failed("out of memory");
    puts(text);
    return EXIT_DONE;
}

static ExitStatus show_results(const MethodCall *call, void *const *values) {
    json_auto_t *results = aidl_values_to_json(call->schema, call->method, BM_OUT, values);
    if (!results)
        return command_failed("%s: the call was made, but its results are too large to show",
                              call->name);
    json_t *result = json_object_get(results, "result");
    json_t *out = json_object_get(results, "out");
    if (!call->invocation->json)
        return out || result ? print_json(out ? results : result, false) : EXIT_DONE;
    json_auto_t *report = json_pack("{si sO? so sn}", "status", 0, "result", result, "out",
                                    out ? json_incref(out) : json_object(), "exception");
    return print_json(report, true);
}

static ExitStatus show_failure(const MethodCall *call, int status, const bm_parcel *reply) {
    if (call->invocation->json)
        command_print_json(
            reply ? json_pack("{si sn s{} so}", "status", 0, "result", "out", "exception",
                              aidl_exception_to_json(reply))
                  : json_pack("{si so}", "status", status, "error", json_of_text(error_message())));
    return reply ? command_failed("%s: %s", call->name, error_message())
                 : node_call_failed(call->name);
}

static ExitStatus invoke(const MethodCall *call, bm_object *service) {
    const AidlMember *method = call->method;
    if (method->obstacle.reason)
        return command_failed("%s cannot be called by name: %s", method->name,
                              method->obstacle.reason);
    AUTO_PARCEL bm_parcel *owner = bm_parcel_new(call->node->connection, NULL);
    void **values = aidl_values_new(method, owner);
    if (!values)
        return command_failed("out of memory");
    const ExitStatus status = read_arguments(call, owner, values);
    if (status != EXIT_DONE)
        return status;
    AUTO_PARCEL bm_parcel *reply = NULL;
    const int r = bm_invoke(service, method->owner->descriptor, &method->table,
                            (const void *const *)values, &reply);
    watchdog_disarm();
    return r < 0 ? show_failure(call, r, reply) : show_results(call, values);
}

ExitStatus call_method(const Invocation *invocation) {
    uint64_t timeout = NO_DEADLINE;
    AUTO_NODE Node node = {0};
    AUTO_OBJECT bm_object *service = NULL;
    if (invocation_option(invocation, "reply") || invocation_option(invocation, "oneway"))
        return command_misused(invocation, "--reply and --oneway go with a numeric code");
    ExitStatus status = invocation_seconds(invocation, "timeout", &timeout);
    if (status == EXIT_DONE)
        status = interface_check_options(invocation);
    if (status == EXIT_DONE)
        status = node_open_service(&node, invocation, &service);
    if (status != EXIT_DONE)
        return status;

    MethodCall call = {.invocation = invocation, .name = invocation->argv[0], .node = &node};
    node_limit_calls(call.name, timeout);
    AUTO_INTERFACE Interface interface = {0};
    const int r =
        interface_find(&interface, invocation, service, invocation_option(invocation, "interface"));
    if (r < 0)
        return show_failure(&call, r, NULL);
    const AidlMember *methods = interface.declaration->methods;
    call.schema = interface.schema;
    call.method = aidl_member(methods, invocation->argv[1]);
    if (!call.method)
        return command_misused(invocation, "%s has no method \"%s\"; the nearest is %s",
                               interface.declaration->full_name, invocation->argv[1],
                               aidl_nearest_member(methods, invocation->argv[1])->name);
    return invoke(&call, service);
}
