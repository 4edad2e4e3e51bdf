#include "cli/query/load.h"
#include "base/json.h"
#include "cli/common/format.h"
#include "cli/common/timeout.h"
#include "cli/query/services.h"
#include "cli/query/views.h"
#include "client/manager/manager.h"
#include <string.h>

static int get_load(const Node *node, uint32_t handle, NodeLoad *load) {
    watchdog_disarm();
    return endpoint_get_load(connection_device(node->connection)->endpoint, handle, load);
}

static int measure_as_client(const Node *node, const json_t *service, NodeLoad *load) {
    char address[SERVICE_ADDRESS_SIZE];
    AUTO_OBJECT bm_object *object = NULL;
    return bm_check_service(node->connection, service_address(address, service), &object) < 0
               ? BM_NAME_NOT_FOUND
               : get_load(node, object_handle(object), load);
}

/* The reply holds the weak handle. Another node's service has a proxy only for its clients. */
static int measure_lazy(const Node *node, const json_t *service, NodeLoad *load) {
    AUTO_MANAGER_CALL ManagerCall call;
    if (manager_call_begin(&call, node->connection) < 0 ||
        !json_is_true(json_object_get(service, "local")) ||
        manager_call_send(&call,
                          private_write_peek(&call.request, member_text(service, "name", ""))) < 0)
        return BM_NAME_NOT_FOUND;
    struct flat_binder_object object;
    const void *bytes = flat_read_raw(&call.reader, sizeof object);
    if (!bytes)
        return call.reader.error;
    memcpy(&object, bytes, sizeof object);
    return get_load(node, object.handle, load);
}

static void measure_endpoint(const Node *node, json_t *service, json_t *silent_owners) {
    /* Each question to a stopped process costs a time-out, so one is enough. */
    const ShortText owner = format_number(member_number(service, "pid"));
    if (json_object_get(silent_owners, owner.text))
        return;
    NodeLoad load = {0};
    node_expect_manager();
    const int r =
        (service_is_lazy(service) ? measure_lazy : measure_as_client)(node, service, &load);
    watchdog_disarm();
    if (r == -ETIMEDOUT)
        json_object_set_new(silent_owners, owner.text, json_true());
    if (r == 0)
        json_object_update_new(service, json_pack("{sI sI sI}", "calls", (json_int_t)load.calls,
                                                  "oneway_calls", (json_int_t)load.oneway_calls,
                                                  "pending", (json_int_t)load.pending));
}

static const char *after(const char *line, const char *prefix) {
    return strncmp(line, prefix, strlen(prefix)) == 0 ? line + strlen(prefix) : NULL;
}

static void add_to(json_t *counts, const char *key, const char *number) {
    json_object_set_new(counts, key,
                        json_integer(member_number(counts, key) + strtoll(number, NULL, 10)));
}

/* The kernel's `stats` has a section for each open: "proc PID", "context NAME", then counts. */
static json_t *count_by_process(const View *stats, const char *context) {
    json_auto_t *lines = view_lines(stats);
    json_t *processes = json_object();
    json_t *counts = NULL;
    const char *pid = "";
    size_t index;
    json_t *element;
    json_array_foreach (lines, index, element) {
        const char *line = json_string_value(element);
        const char *rest;
        if ((rest = after(line, "proc "))) {
            pid = rest;
        } else if ((rest = after(line, "context "))) {
            if (!json_object_get(processes, pid))
                json_object_set_new(processes, pid, json_pack("{si si}", "calls", 0, "pending", 0));
            counts = strcmp(rest, context) == 0 ? json_object_get(processes, pid) : NULL;
        } else if ((rest = after(line, "  BR_TRANSACTION: "))) {
            add_to(counts, "calls", rest);
        } else if ((rest = after(line, "  pending transactions: "))) {
            add_to(counts, "pending", rest);
        }
    }
    return processes;
}

static int measure_kernel(const Node *node, json_t *services) {
    AUTO_VIEW View stats;
    const int r = view_read(&stats, node, INSPECT_STATS);
    if (r < 0)
        return r;
    const char *path = connection_address(node->connection)->path;
    json_auto_t *processes = count_by_process(&stats, basename(path));
    size_t index;
    json_t *service;
    json_array_foreach (services, index, service) {
        json_object_update(
            service, json_object_get(processes, format_number(member_number(service, "pid")).text));
    }
    return 0;
}

int load_measure(const Node *node, json_t *services) {
    if (connection_address(node->connection)->kernel)
        return measure_kernel(node, services);
    json_auto_t *silent_owners = json_object();
    size_t index;
    json_t *service;
    json_array_foreach (services, index, service) {
        measure_endpoint(node, service, silent_owners);
    }
    return 0;
}
