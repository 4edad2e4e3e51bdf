#include "cli/commands/trace/names.h"
#include "base/clock.h"
#include <fnmatch.h>
#include <inttypes.h>

enum {
    FULL_NAME_SIZE = sizeof(ServiceName),
    MAX_SEARCHED = 100000,
};

static const uint64_t gone_span = 60 * NS_PER_SECOND;

struct NamedObject {
    NodeId target;
    UT_hash_handle by_target;
    char full_name[FULL_NAME_SIZE];
    UT_hash_handle by_name;
    ServiceName service;
    pid_t pid;
    /*
     * A remote one is held, or the bridge would give it another number for each client. A local one
     * is not, so that a lazy service can still stop.
     */
    bm_object *proxy;
    List in_gone;
    uint64_t gone_at;
};

TABLE_DEFINE(target_table, NamedObject, target, by_target)

static char *full_name_of(char full_name[FULL_NAME_SIZE], const ServiceName *service) {
    snprintf(full_name, FULL_NAME_SIZE, "%s%s%s", service->name, service->node[0] ? "@" : "",
             service->node);
    return full_name;
}

static bool matches(const char *pattern, const ServiceName *service) {
    char full_name[FULL_NAME_SIZE];
    return fnmatch(pattern, service->name, FNM_NOESCAPE) == 0 ||
           fnmatch(pattern, full_name_of(full_name, service), FNM_NOESCAPE) == 0;
}

bool trace_names_want(const TraceNames *names, const ServiceName *service) {
    for (char *const *pattern = names->patterns; *pattern; pattern++)
        if (matches(*pattern, service))
            return true;
    return !names->patterns[0];
}

bool trace_names_match_any(TraceNames *names, const char *pattern) {
    bool found = false;
    pthread_mutex_lock(&names->lock);
    TABLE_FOR_EACH (entry, names->by_name, NamedObject, by_name)
        found |= matches(pattern, &entry->service);
    pthread_mutex_unlock(&names->lock);
    return found;
}

int trace_names_look_up(const TraceNames *names, const ServiceName *service, bm_object **object) {
    char full_name[FULL_NAME_SIZE];
    return bm_check_service(names->connection, full_name_of(full_name, service), object);
}

// NOLINTBEGIN(clang-analyzer-*): it cannot follow uthash's invariants
static NamedObject *find_by_name(const TraceNames *names, const ServiceName *service) {
    char full_name[FULL_NAME_SIZE];
    NamedObject *entry = NULL;
    full_name_of(full_name, service);
    HASH_FIND(by_name, names->by_name, full_name, strlen(full_name), entry);
    return entry;
}

static void retire(TraceNames *names, NamedObject *entry) {
    HASH_DELETE(by_name, names->by_name, entry);
    bm_object_unref(entry->proxy);
    entry->gone_at = clock_now();
    list_append(&names->gone, &entry->in_gone);
}

static bool insert(TraceNames *names, NamedObject *entry) {
    if (!target_table_add(&names->by_target, entry))
        return false;
    HASH_ADD(by_name, names->by_name, full_name, strlen(entry->full_name), entry);
    if (!entry->by_name.tbl)
        target_table_remove(&names->by_target, entry);
    return entry->by_name.tbl != NULL;
}
// NOLINTEND(clang-analyzer-*)

static void forget_gone(TraceNames *names, uint64_t before) {
    LIST_FOR_EACH (entry, &names->gone, NamedObject, in_gone) {
        if (entry->gone_at >= before)
            break;
        list_unlink(&entry->in_gone);
        target_table_remove(&names->by_target, entry);
        free(entry);
    }
}

static void add(TraceNames *names, const ServiceName *service, const bm_service_info *info) {
    AUTO_OBJECT bm_object *object = NULL;
    HandleTarget target;
    if (trace_names_look_up(names, service, &object) < 0 || bm_object_is_local(object) ||
        endpoint_describe_handle(connection_device(names->connection)->endpoint,
                                 object_handle(object), &target) < 0)
        return;
    NamedObject *entry = malloc(sizeof *entry);
    if (!entry)
        return;
    *entry = (NamedObject){
        .target = {target.owner, target.serial}, .service = *service, .pid = info->pid};
    full_name_of(entry->full_name, service);
    if (!insert(names, entry))
        free(entry);
    else if (!info->local)
        entry->proxy = bm_object_ref(object);
}

static void note(TraceNames *names, const bm_service_info *info, bool has_changed) {
    ServiceName service;
    snprintf(service.name, sizeof service.name, "%s", info->name);
    snprintf(service.node, sizeof service.node, "%s", info->node ? info->node : "");
    pthread_mutex_lock(&names->lock);
    if (info->local)
        memcpy(names->own_node, service.node, sizeof service.node);
    NamedObject *known = find_by_name(names, &service);
    has_changed |= !known || known->pid != info->pid;
    /* The new entry comes first, so that a proxy which both name is not let go in between. */
    if (has_changed && !info->gone && trace_names_want(names, &service))
        add(names, &service, info);
    if (has_changed && known)
        retire(names, known);
    forget_gone(names, MAX(clock_now(), gone_span) - gone_span);
    pthread_mutex_unlock(&names->lock);
}

static void on_listed(void *names, const bm_service_info *info) {
    note(names, info, false);
}

static void on_changed(void *names, const bm_service_info *info) {
    note(names, info, true);
}

int trace_names_init(TraceNames *names, bm_connection *connection, char *const *patterns) {
    *names = (TraceNames){.connection = connection,
                          .patterns = patterns,
                          .searched = json_object(),
                          .lock = PTHREAD_MUTEX_INITIALIZER};
    list_init(&names->gone);
    const int r =
        bm_start_threads(connection, 1) ?: bm_watch_services(connection, on_changed, names);
    /* Android's servicemanager cannot be watched, so there only listing finds new names. */
    return r < 0 && r != BM_INVALID_OPERATION ? r : bm_list_services(connection, on_listed, names);
}

void trace_names_deinit(TraceNames *names) {
    if (!names->connection)
        return;
    TABLE_FOR_EACH (entry, names->by_name, NamedObject, by_name)
        retire(names, entry);
    forget_gone(names, UINT64_MAX);
    json_decref(names->searched);
}

void trace_names_own_node(TraceNames *names, char node[CONFIG_NAME_MAX + 1]) {
    pthread_mutex_lock(&names->lock);
    memcpy(node, names->own_node, sizeof names->own_node);
    pthread_mutex_unlock(&names->lock);
}

static bool find_known(TraceNames *names, NodeId target, ServiceName *service) {
    pthread_mutex_lock(&names->lock);
    const NamedObject *entry = target_table_find(names->by_target, target);
    if (entry)
        *service = entry->service;
    pthread_mutex_unlock(&names->lock);
    return entry != NULL;
}

bool trace_names_find(TraceNames *names, NodeId target, ServiceName *service) {
    if (find_known(names, target, service))
        return true;
    char key[48];
    snprintf(key, sizeof key, "%" PRIu64 ":%" PRIu64, target.proc, target.serial);
    if (json_object_get(names->searched, key))
        return false;
    if (json_object_size(names->searched) >= MAX_SEARCHED)
        json_object_clear(names->searched);
    json_object_set_new(names->searched, key, json_null());
    /* The first call to a new service may be here before the news of its name. */
    if (!names->has_listed)
        bm_list_services(names->connection, on_listed, names);
    names->has_listed = true;
    return find_known(names, target, service);
}
