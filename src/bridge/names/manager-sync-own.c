#include "base/clock.h"
#include "bridge/names/manager-sync.h"

#define RETRY_NS (200 * NS_PER_MS)
/*
 * Each batch of local changes wakes every peer. So the next is asked for only after a pause, in
 * which a run of registrations gathers into one. The pause doubles while the run lasts. A change
 * that comes alone is not delayed.
 */
#define PAUSE_PER_PEER_NS (2 * NS_PER_MS)
#define LONGEST_PAUSE_NS NS_PER_SECOND

enum {
    IMPORTS_PER_CALL = 64,
    IMPORT_ATTEMPTS = 25,
    MAX_PAUSE_DOUBLINGS = 4,
};

typedef enum Request {
    REQUEST_NONE,
    REQUEST_SUBSCRIBE,
    REQUEST_ACKNOWLEDGE,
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
        own->must_subscribe |= request == REQUEST_SUBSCRIBE;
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
    finish(CONTAINER_OF(frame, OwnManagerSync, frame), is_refused ? "it refused" : failure.reason);
}

static void write_change(OwnManagerSync *own, FlatWriter *writer, const NameChange *change) {
    const Service *service = &change->service;
    NameRecord record = {.flags = RECORD_GONE};
    memcpy(record.name, change->name, strlen(change->name) + 1);
    memcpy(record.node, change->node, strlen(change->node) + 1);
    if (service->object && !service->object->is_dead) {
        record.priority = service->priority;
        record.binder.level = service->level;
        const int r = object_to_flat(service->object, true, &record.binder.object);
        if (r == 0)
            record.flags = service->allow_isolated ? RECORD_ALLOW_ISOLATED : 0;
        else if (r == -ETIMEDOUT)
            writer->error = r;
        else if (log_limit_allows(&own->log_limit, own->shared->now))
            log_error("%s of %s is missing here: it has no proxy", change->name, change->node);
    }
    name_record_write(writer, &record);
}

static uint32_t write_request(OwnManagerSync *own, FlatWriter *writer) {
    const struct flat_binder_object listener = local_binder(DRIVER_LISTENER, true);
    if (own->must_subscribe) {
        own->must_subscribe = false;
        own->request = REQUEST_SUBSCRIBE;
        return private_write_subscribe(writer, own->token, &listener);
    }
    if (own->n_unacknowledged > 0 && own->shared->now >= own->acknowledge_at) {
        own->n_unacknowledged--;
        own->request = REQUEST_ACKNOWLEDGE;
        return private_write_acknowledge(writer, &listener);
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
    if (writer.error == -ETIMEDOUT) {
        /* The manager is silent, which costs the names no attempt. */
        own->request = REQUEST_NONE;
        own->not_before = own->shared->now + RETRY_NS;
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
    if (own->must_subscribe || own->n_changes > 0 || directory_has_changes(own->directory))
        return own->not_before;
    return own->n_unacknowledged > 0 ? MAX(own->not_before, own->acknowledge_at) : UINT64_MAX;
}

static void plan_acknowledgement(OwnManagerSync *own, size_t n_records, size_t size) {
    own->pause_doublings = n_records > 1 ? MIN(own->pause_doublings + 1, MAX_PAUSE_DOUBLINGS) : 0;
    const uint64_t pause = index_count(&own->shared->peers) * PAUSE_PER_PEER_NS
                           << own->pause_doublings;
    const bool is_worthwhile = size < BATCH_SIZE / 2;
    own->acknowledge_at = own->shared->now + (is_worthwhile ? MIN(pause, LONGEST_PAUSE_NS) : 0);
    own->n_unacknowledged++;
}

static void hear(ManagerSync *manager_sync, const struct binder_transaction_data *transaction) {
    OwnManagerSync *own = own_of(manager_sync);
    if (transaction->code != FEED_CODE)
        return;
    FlatReader reader = flat_reader_of_transaction(transaction);
    NameRecord record;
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
    own->must_subscribe = true;
    memcpy(own->token, token, sizeof own->token);
    return &own->base;
}
