#include "base/clock.h"
#include "bridge/names/manager-sync.h"

#define RETRY_NS (200 * NS_PER_MS)
/*
 * Each batch of local changes wakes every peer. So the next is asked for only after a pause, in
 * which a run of registrations gathers into one. The pause grows while the run lasts. A change
 * that comes alone is not delayed.
 */
#define PAUSE_PER_PEER_NS (2 * NS_PER_MS)
#define LONGEST_PAUSE_NS NS_PER_SECOND

enum {
    IMPORTS_PER_CALL = 256,
    IMPORT_ATTEMPTS = 25,
    MAX_PAUSE_DOUBLINGS = 4,
};

typedef enum Request {
    REQUEST_NONE,
    REQUEST_SUBSCRIBE,
    REQUEST_ACKNOWLEDGE,
    REQUEST_DEMAND,
    REQUEST_IMPORT,
} Request;

typedef struct OwnManagerSync {
    ManagerSync base;
    Shared *shared;
    Directory *directory;
    BinderThreads *threads;
    uint8_t token[BRIDGE_TOKEN_SIZE];
    StackFrame frame;
    Request request; /* the one in flight */
    uint64_t not_before;
    LogLimit log_limit;

    bool must_subscribe;
    bool has_demanded; /* last, rather than imported */
    size_t n_unacknowledged;
    uint64_t acknowledge_at;
    unsigned pause_doublings;
    NameChange changes[IMPORTS_PER_CALL]; /* kept until the manager has them */
    size_t n_changes;
    unsigned attempts;
} OwnManagerSync;

static OwnManagerSync *own_of(const ManagerSync *manager_sync) {
    return CONTAINER_OF(manager_sync, OwnManagerSync, base);
}

static void drop_changes(OwnManagerSync *own) {
    while (own->n_changes > 0)
        object_drop(own->changes[--own->n_changes].service.object, true);
    own->attempts = 0;
}

static void finish(OwnManagerSync *own, const char *error) {
    const Request request = own->request;
    own->request = REQUEST_NONE;
    if (error) {
        if (!own->threads->is_closing && log_limit_allows(&own->log_limit, own->shared->now))
            log_warning("a call to the servicemanager failed: %s", error);
        own->not_before = own->shared->now + RETRY_NS;
        /* Subscribing brings every binder again, those that were demanded among them. */
        own->must_subscribe |= request == REQUEST_SUBSCRIBE || request == REQUEST_DEMAND;
        own->n_unacknowledged += request == REQUEST_ACKNOWLEDGE;
    }
    if (request != REQUEST_IMPORT || (error && ++own->attempts < IMPORT_ATTEMPTS))
        return;
    if (error)
        log_error("%zu names of other nodes are missing here, %s of %s among them", own->n_changes,
                  own->changes[0].name, own->changes[0].node);
    drop_changes(own);
}

static void on_returned(StackFrame *frame, const struct binder_transaction_data *reply,
                        Failure failure) {
    const bool is_refused = reply && (reply->flags & TF_STATUS_CODE);
    OwnManagerSync *own = CONTAINER_OF(frame, OwnManagerSync, frame);
    /* A manager that has died is replaced, however long that takes. */
    if (!reply && failure.kind == FAILURE_DEAD)
        own->attempts = 0;
    finish(own, is_refused ? "it refused" : failure.reason);
}

static void write_change(OwnManagerSync *own, FlatWriter *writer, const NameChange *change) {
    static const uint32_t flags[] = {[NAME_GONE] = RECORD_GONE,
                                     [NAME_NOW_LAZY] = RECORD_SAME_SERVICE,
                                     [NAME_LENT] = RECORD_LOAN,
                                     [NAME_DECLARED] = RECORD_DECLARATION,
                                     [NAME_UNDECLARED] = RECORD_DECLARATION | RECORD_GONE};
    const Service *service = &change->service;
    NameRecord record = {.flags = flags[change->kind] |
                                  (service->allow_isolated ? RECORD_ALLOW_ISOLATED : 0),
                         .priority = service->priority,
                         .binder.level = service->level};
    memcpy(record.name, change->name, strlen(change->name) + 1);
    memcpy(record.node, change->node, strlen(change->node) + 1);
    if (service->object) {
        const int r = service->object->is_dead
                          ? -EPIPE
                          : object_to_flat(service->object, true, &record.binder.object);
        if (r < 0) {
            record.flags |= RECORD_GONE;
            record.binder = (ServiceBinder){0};
        }
        if (r == -EINPROGRESS)
            writer->error = r;
        else if (r < 0 && r != -EPIPE && log_limit_allows(&own->log_limit, own->shared->now))
            log_error("%s of %s is missing here: it has no proxy", change->name, change->node);
    }
    name_record_write(writer, &record);
}

static uint32_t write_demands(OwnManagerSync *own, FlatWriter *writer) {
    const uint32_t code = private_write_demand(writer, own->token);
    NameRecord record = {0};
    Demand demand;
    while (writer->data.size < BATCH_SIZE && directory_take_demand(own->directory, &demand)) {
        memcpy(record.name, demand.name, strlen(demand.name) + 1);
        record.flags =
            (demand.may_start ? RECORD_DECLARATION : 0) | (demand.wants_object ? RECORD_LOAN : 0);
        name_record_write(writer, &record);
    }
    return code;
}

/* The answer to a demand comes in the feed, which must then not be held back. */
static uint64_t acknowledgement_due(const OwnManagerSync *own) {
    if (own->n_unacknowledged == 0)
        return UINT64_MAX;
    return list_is_empty(&own->directory->claims) ? own->acknowledge_at : 0;
}

static uint32_t write_request(OwnManagerSync *own, FlatWriter *writer) {
    const struct flat_binder_object listener = local_binder(DRIVER_LISTENER, true);
    if (own->must_subscribe) {
        own->must_subscribe = false;
        own->request = REQUEST_SUBSCRIBE;
        return private_write_subscribe(writer, own->token, &listener);
    }
    if (acknowledgement_due(own) <= own->shared->now) {
        own->n_unacknowledged--;
        own->request = REQUEST_ACKNOWLEDGE;
        return private_write_acknowledge(writer, &listener);
    }
    /* Demands and imports take turns, so that no peer's claims can keep a look-up waiting. */
    const bool has_imports = own->n_changes > 0 || directory_has_changes(own->directory);
    own->has_demanded =
        !list_is_empty(&own->directory->demands) && !(own->has_demanded && has_imports);
    if (own->has_demanded) {
        own->request = REQUEST_DEMAND;
        return write_demands(own, writer);
    }
    while (own->n_changes < IMPORTS_PER_CALL &&
           directory_take_change(own->directory, &own->changes[own->n_changes]))
        own->n_changes++;
    if (own->n_changes == 0)
        return 0;
    own->request = REQUEST_IMPORT;
    const uint32_t code = private_write_import(writer, own->token);
    for (size_t i = 0; i < own->n_changes && writer->error == 0; i++)
        write_change(own, writer, &own->changes[i]);
    return code;
}

static void run(ManagerSync *manager_sync) {
    OwnManagerSync *own = own_of(manager_sync);
    CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
    struct binder_transaction_data transaction = {.code = write_request(own, &writer)};
    if (own->request == REQUEST_NONE)
        return;
    if (writer.error == -EINPROGRESS) {
        /* A proxy is not ready, which costs the names no attempt. */
        own->request = REQUEST_NONE;
        own->not_before = own->shared->now + DRIVER_RETRY_NS;
        return;
    }
    flat_writer_attach(&writer, &transaction);
    const char *error =
        writer.error
            ? strerror(-writer.error)
            : binder_threads_call_raw(own->threads, &own->frame, on_returned, &transaction).reason;
    if (error)
        finish(own, error);
}

static uint64_t deadline(const ManagerSync *manager_sync) {
    const OwnManagerSync *own = own_of(manager_sync);
    if (own->request != REQUEST_NONE)
        return UINT64_MAX;
    if (own->must_subscribe || own->n_changes > 0 || directory_has_changes(own->directory) ||
        !list_is_empty(&own->directory->demands))
        return own->not_before;
    return MAX(own->not_before, acknowledgement_due(own));
}

static void plan_acknowledgement(OwnManagerSync *own, size_t n_records, size_t size) {
    own->pause_doublings = n_records > 1 ? MIN(own->pause_doublings + 2, MAX_PAUSE_DOUBLINGS) : 0;
    const uint64_t pause = index_count(&own->shared->peers) * PAUSE_PER_PEER_NS
                           << own->pause_doublings;
    const bool is_worthwhile = size < BATCH_SIZE / 2;
    own->acknowledge_at = own->shared->now + (is_worthwhile ? MIN(pause, LONGEST_PAUSE_NS) : 0);
    own->n_unacknowledged++;
}

static void hear(ManagerSync *manager_sync, const struct binder_transaction_data *transaction) {
    OwnManagerSync *own = own_of(manager_sync);
    FlatReader reader = flat_reader_of_transaction(transaction);
    NameRecord record;
    if (transaction->code == DEMAND_CODE && name_record_read(&reader, &record))
        (record.flags & RECORD_LOAN ? directory_borrow : directory_start)(own->directory,
                                                                          record.name, record.node);
    if (transaction->code != FEED_CODE)
        return;
    size_t n_records = 0;
    for (; name_record_read(&reader, &record); n_records++) {
        Service service = {.level = record.binder.level,
                           .priority = record.priority,
                           .allow_isolated = record.flags & RECORD_ALLOW_ISOLATED};
        if (!(record.flags & RECORD_GONE) && directory_is_exported(own->directory, record.name))
            service.object = object_from_flat(own->threads->objects, &record.binder.object);
        directory_set_local(own->directory, record.name, &service);
    }
    plan_acknowledgement(own, n_records, transaction->data_size);
}

static void refresh(ManagerSync *manager_sync) {
    own_of(manager_sync)->must_subscribe = true;
}

static void own_free(ManagerSync *manager_sync) {
    OwnManagerSync *own = own_of(manager_sync);
    drop_changes(own);
    free(own);
}

ManagerSync *manager_sync_new_own(Directory *directory, BinderThreads *threads,
                                  const uint8_t token[BRIDGE_TOKEN_SIZE]) {
    OwnManagerSync *own = memory_zeroed(sizeof *own);
    own->base = (ManagerSync){deadline, run, hear, refresh, own_free};
    own->shared = directory->shared;
    own->directory = directory;
    own->threads = threads;
    directory->is_on_demand = true;
    own->must_subscribe = true;
    memcpy(own->token, token, sizeof own->token);
    return &own->base;
}
