#include "cli/commands/trace/describe.h"
#include "aidl/json/json.h"
#include "base/clock.h"
#include "base/json.h"
#include "base/log.h"
#include "client/format/hidl.h"
#include "client/typed/codec.h"
#include <ctype.h>
#include <inttypes.h>

enum {
    DESCRIPTOR_SIZE = 256,
    /* Before the name, a token has this many words at most, by Android release. */
    TOKEN_WORDS = 3,
    MAX_INTERFACES = 1024,
    ASK_TIMEOUT_MS = 500,
};

/* A service that was too busy to describe itself is asked again after this. */
static const uint64_t ask_interval = 5 * NS_PER_SECOND;

/* What is known of one object, or of all those without a name that have one descriptor. */
struct KnownInterface {
    KnownInterface *next;
    NodeId target; /* zeros for the latter */
    char descriptor[DESCRIPTOR_SIZE];
    Interface interface;
    uint64_t ask_at;
};

static void free_from(KnownInterface **link) {
    while (*link) {
        KnownInterface *known = *link;
        *link = known->next;
        interface_deinit(&known->interface);
        free(known);
    }
}

void describer_deinit(Describer *describer) {
    free_from(&describer->interfaces);
}

static bool is_descriptor_character(unsigned character) {
    return character > ' ' && character < 0x7f;
}

static bool copy_descriptor(char descriptor[DESCRIPTOR_SIZE], String16 name) {
    if (name.count == 0 || name.count >= DESCRIPTOR_SIZE)
        return false;
    for (size_t i = 0; i < name.count; i++) {
        if (!is_descriptor_character(name.units[i]))
            return false;
        descriptor[i] = (char)name.units[i];
    }
    descriptor[name.count] = '\0';
    return true;
}

/* Older tokens have no marker, so only this tells them from a request that begins with a string. */
static bool names_a_type(const char *descriptor) {
    const char *dot = strrchr(descriptor, '.');
    return isupper((unsigned char)(dot ? dot[1] : descriptor[0]));
}

/* Leaves it empty if the request begins with no token. */
static void read_descriptor(char descriptor[DESCRIPTOR_SIZE], WireBytes request) {
    for (size_t words = 1; words <= TOKEN_WORDS; words++) {
        FlatReader reader = {.data = request.data, .size = request.size};
        uint32_t last_word = 0;
        for (size_t i = 0; i < words; i++)
            last_word = (uint32_t)flat_read_i32(&reader);
        const String16 name = flat_read_string16(&reader);
        if (!reader.error && name.units && copy_descriptor(descriptor, name) &&
            (last_word == MARKER_SYSTEM || last_word == MARKER_VENDOR || names_a_type(descriptor)))
            return;
    }
    const char *hidl = hidl_read_token(&(FlatReader){.data = request.data, .size = request.size});
    snprintf(descriptor, DESCRIPTOR_SIZE, "%s", hidl && strstr(hidl, "::") ? hidl : "");
}

/* `service` is NULL for an object without a name. */
static void learn(const Describer *describer, KnownInterface *known, const ServiceName *service) {
    AUTO_OBJECT bm_object *object = NULL;
    AUTO_FREE char *asked = NULL;
    bm_set_deadline(ASK_TIMEOUT_MS);
    int r = service ? trace_names_look_up(describer->names, service, &object) : 0;
    if (object && !known->descriptor[0] && (r = bm_get_interface(object, &asked)) == 0)
        snprintf(known->descriptor, sizeof known->descriptor, "%s", asked);
    if (known->descriptor[0])
        r = interface_find(&known->interface, describer->invocation, object, known->descriptor);
    bm_set_deadline(BM_WAIT_FOREVER);
    known->ask_at = r == BM_TIMED_OUT ? clock_now() + ask_interval : UINT64_MAX;
    if (r == BM_BAD_VALUE)
        log_warning("cannot decode %s: %s", known->descriptor, error_message());
    if (r < 0)
        interface_deinit(&known->interface);
}

static KnownInterface *find_interface(Describer *describer, NodeId target,
                                      const ServiceName *service, const char *descriptor) {
    const NodeId key = service ? target : (NodeId){0};
    KnownInterface **link = &describer->interfaces;
    for (size_t count = 1; *link && count < MAX_INTERFACES; link = &(*link)->next, count++)
        if (memcmp(&(*link)->target, &key, sizeof key) == 0 &&
            ((service && !descriptor[0]) || strcmp((*link)->descriptor, descriptor) == 0)) {
            if (clock_now() >= (*link)->ask_at)
                learn(describer, *link, service);
            return *link;
        }
    free_from(link);
    KnownInterface *known = calloc(1, sizeof *known);
    if (!known)
        return NULL;
    known->next = describer->interfaces;
    known->target = key;
    snprintf(known->descriptor, sizeof known->descriptor, "%s", descriptor);
    describer->interfaces = known;
    learn(describer, known, service);
    return known;
}

/* A callback's interface is often part of what the service that calls it has described. */
static Interface declaration_of(const Describer *describer, const KnownInterface *known) {
    if (known->interface.declaration || !known->descriptor[0])
        return known->interface;
    for (const KnownInterface *other = describer->interfaces; other; other = other->next) {
        AidlSchema *schema = other->interface.schema;
        const AidlDeclaration *found =
            other->interface.self_described ? aidl_find_interface(schema, known->descriptor) : NULL;
        if (found)
            return (Interface){.schema = schema, .declaration = found};
    }
    return known->interface;
}

static const char *name_meta_code(uint32_t code) {
    static const struct {
        uint32_t code;
        const char *name;
    } names[] = {
        {BM_CODE_PING, "PING"},           {BM_CODE_INTERFACE, "INTERFACE"},
        {BM_CODE_DUMP, "DUMP"},           {BM_CODE_SHELL_COMMAND, "SHELL_COMMAND"},
        {BM_CODE_EXTENSION, "EXTENSION"}, {BM_CODE_DEBUG_PID, "DEBUG_PID"},
        {BM_CODE_SYSPROPS, "SYSPROPS"},   {BM_CODE_DESCRIPTION, "DESCRIPTION"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(names); i++)
        if (names[i].code == code)
            return names[i].name;
    return NULL;
}

/* A service need not use exception headers, so only a whole and well-formed one counts. */
static json_t *read_exception(WireBytes reply) {
    AUTO_PARCEL bm_parcel *parcel = parcel_new_detached(reply.data, reply.size);
    return bm_parcel_read_exception(parcel) == BM_EXCEPTION &&
                   exception_name(bm_parcel_exception(parcel))
               ? aidl_exception_to_json(parcel)
               : NULL;
}

static void add_outcome(json_t *line, const TracedCall *call) {
    static const char *const outcomes[TRACE_OUTCOME_COUNT] = {
        "ok", "sent", "status", "failed", "dead", "frozen", "abandoned"};
    const WireBytes reply = traced_call_reply(call);
    json_t *exception = reply.size > 0 ? read_exception(reply) : NULL;
    const char *outcome = exception ? "exception" : outcomes[call->outcome];
    /* A reply that is not shown may hold an exception. */
    if (call->outcome == TRACE_REPLIED && reply.size == 0 && call->reply_size > 0)
        outcome = "replied";
    json_object_set_new(line, "outcome", json_string(outcome));
    json_object_set_new(line, "error",
                        json_of_text(call->status ? bm_strerror(call->status) : NULL));
    json_object_set_new(line, "exception", exception ? exception : json_null());
}

static void add_method(json_t *line, const TracedCall *call, Interface interface) {
    const AidlMember *method =
        interface.declaration ? aidl_method_of_code(interface.declaration, call->code) : NULL;
    const WireBytes request = traced_call_request(call);
    const WireBytes reply = traced_call_reply(call);
    json_t *arguments = method && request.size == call->size
                            ? aidl_decode_request(interface.schema, method, request)
                            : NULL;
    json_t *results = method && member_is(line, "outcome", "ok") && reply.size == call->reply_size
                          ? aidl_decode_reply(interface.schema, method, reply)
                          : NULL;
    json_object_set_new(line, "method",
                        json_of_text(method ? method->name : name_meta_code(call->code)));
    json_object_set_new(line, "arguments", arguments ? arguments : json_null());
    json_object_set_new(line, "results", results ? results : json_null());
}

static json_t *describe_caller(const CollectedCall *collected, const char *own_node) {
    const TracedCall *call = &collected->call;
    const bool is_remote = call->traits & TRACE_FROM_REMOTE;
    return json_pack("{sb so so sI so}", "remote", is_remote, "node",
                     json_text_or_null(is_remote ? traced_call_origin(call) : own_node), "pid",
                     is_remote ? json_null() : json_integer(call->caller_pid), "uid",
                     (json_int_t)call->caller_uid, "program",
                     json_text_or_null(collected->program));
}

json_t *describe_call(Describer *describer, const CollectedCall *collected) {
    const TracedCall *call = &collected->call;
    ServiceName service = {.name = MANAGER_NAME};
    char own_node[CONFIG_NAME_MAX + 1];
    trace_names_own_node(describer->names, own_node);
    if (!(call->traits & TRACE_TO_REMOTE))
        memcpy(service.node, own_node, sizeof own_node);
    const bool is_named = call->traits & TRACE_TO_MANAGER
                              ? trace_names_want(describer->names, &service)
                              : trace_names_find(describer->names, call->target, &service);
    if (!is_named && describer->names->patterns[0])
        return NULL;

    char descriptor[DESCRIPTOR_SIZE];
    read_descriptor(descriptor, traced_call_request(call));
    const KnownInterface *known =
        find_interface(describer, call->target, is_named ? &service : NULL, descriptor);
    char object[48];
    snprintf(object, sizeof object, "%" PRIu64 ":%" PRIu64, call->target.proc, call->target.serial);
    json_t *line = json_pack(
        "{ss sf so so so sb ss so sI sb sI sI sI}", "kind", "call", "time",
        (double)(json_int_t)(call->time / NS_PER_US) / 1e6, "caller",
        describe_caller(collected, own_node), "service",
        json_text_or_null(is_named ? service.name : NULL), "node", json_text_or_null(service.node),
        "remote", call->traits & TRACE_TO_REMOTE, "object", object, "interface",
        json_text_or_null(known ? known->descriptor : descriptor), "code", (json_int_t)call->code,
        "oneway", call->flags & TF_ONE_WAY, "size", (json_int_t)call->size, "reply_size",
        (json_int_t)call->reply_size, "duration_ns", (json_int_t)call->duration);
    add_outcome(line, call);
    add_method(line, call, known ? declaration_of(describer, known) : (Interface){0});
    return line;
}
