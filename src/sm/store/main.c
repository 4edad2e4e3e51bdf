/* bindermesh-handle-store, for one context; see protocol.h. */
#include "base/log.h"
#include "base/table.h"
#include "client/ipc/object.h"
#include "client/ipc/parcel.h"
#include "sm/handle-0/context-manager.h"
#include "sm/handle-0/fd-closer.h"
#include "sm/store/protocol.h"
#include "sm/store/relay.h"

enum {
    /* The manager's own calls must find a thread, however many others wait for it. */
    MAX_THREADS = RELAY_MAX_CALLS + 16
};

typedef struct StoreKey {
    int64_t open;
    int64_t serial;
} StoreKey;

typedef struct StoredHandle {
    StoreKey key;
    bm_object *object;
    uint64_t attachment; /* the number of the latest that has put it */
    UT_hash_handle hh;
} StoredHandle;

typedef struct Store {
    HandoffFacts facts;
    Relay relay;
    _Atomic uint64_t n_attachments;
    pthread_mutex_t lock; /* guards the rest */
    StoredHandle *handles;
    uint64_t serving; /* the number of the attachment that has the relayed calls */
} Store;

/*
 * What a manager gets for STORE_ATTACH. Another thread may still be busy with a call of a manager
 * that has died, and that must not undo the work of its successor.
 */
typedef struct Attachment {
    Store *store;
    uint64_t number;
} Attachment;

TABLE_DEFINE(stored_table, StoredHandle, key, hh)

static void drop(Store *store, StoredHandle *stored) {
    stored_table_remove(&store->handles, stored);
    bm_object_unref(stored->object);
    free(stored);
}

static int put(const Attachment *attachment, StoreKey key, bm_object *object) {
    Store *store = attachment->store;
    StoredHandle *stored = object ? malloc(sizeof *stored) : NULL;
    if (stored)
        *stored = (StoredHandle){.key = key, .object = object, .attachment = attachment->number};
    if (!stored || !stored_table_add(&store->handles, stored)) {
        log_error("cannot keep a handle: out of memory");
        free(stored);
        return -ENOMEM;
    }
    bm_object_ref(object);
    return 0;
}

static int use_key(const Attachment *attachment, uint32_t code, bm_parcel *request,
                   bm_parcel *reply) {
    Store *store = attachment->store;
    StoreKey key;
    key.open = flat_read_i64(parcel_reader(request));
    key.serial = flat_read_i64(parcel_reader(request));
    StoredHandle *stored = stored_table_find(store->handles, key);
    if (!stored)
        return code == STORE_PUT ? put(attachment, key, parcel_read_bare_object(request))
                                 : BM_NAME_NOT_FOUND;
    if (code == STORE_PUT)
        stored->attachment = MAX(stored->attachment, attachment->number);
    else if (code == STORE_GET)
        parcel_write_bare_object(reply, stored->object);
    else
        drop(store, stored);
    return 0;
}

static int count_holders(bm_parcel *request, bm_parcel *reply) {
    const bm_object *object = parcel_read_bare_object(request);
    const int count = object ? object_strong_count(object) : BM_BAD_VALUE;
    if (count < 0)
        return count;
    flat_write_i32(parcel_writer(reply), count - 1);
    return 0;
}

static int begin_serving(const Attachment *attachment, bm_parcel *request) {
    Store *store = attachment->store;
    RelayTarget target;
    target.receiver = parcel_read_bare_object(request);
    target.self = parcel_read_bare_object(request);
    if (!target.receiver || !target.self)
        return BM_BAD_VALUE;
    TABLE_FOR_EACH (stored, store->handles, StoredHandle, hh)
        if (stored->attachment < attachment->number)
            drop(store, stored);
    store->serving = attachment->number;
    relay_set_target(&store->relay, target);
    return 0;
}

/* Only a manager is ever given this object. */
static int on_store_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    const Attachment *attachment = userdata;
    Store *store = attachment->store;
    if (code < STORE_PUT || code > STORE_SERVE)
        return BM_UNKNOWN_TRANSACTION;
    pthread_mutex_lock(&store->lock);
    const int r = attachment->number < store->serving ? BM_PERMISSION_DENIED
                  : code == STORE_COUNT               ? count_holders(request, reply)
                  : code == STORE_SERVE               ? begin_serving(attachment, request)
                                                      : use_key(attachment, code, request, reply);
    pthread_mutex_unlock(&store->lock);
    return r;
}

static int attach(Store *store, bm_parcel *request, bm_parcel *reply) {
    if (!handoff_is_token(&store->facts, flat_read_raw(parcel_reader(request), BRIDGE_TOKEN_SIZE)))
        return BM_PERMISSION_DENIED;
    /* The next store would be that user's too, and the kernel would refuse it. */
    if (bm_caller_uid(request) != geteuid())
        return -EPERM;
    Attachment *attachment = malloc(sizeof *attachment);
    AUTO_OBJECT bm_object *object =
        attachment ? bm_object_new(request->connection, "", on_store_call, attachment,
                                   BM_OBJECT_RAW | BM_OBJECT_NO_FDS)
                   : NULL;
    if (!object) {
        free(attachment);
        return -ENOMEM;
    }
    *attachment = (Attachment){store, ++store->n_attachments};
    bm_object_on_destroy(object, free);
    bm_parcel_write_object(reply, object);
    return 0;
}

static int on_context_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    Store *store = userdata;
    int r = 0;
    /* A manager has no oneway method. */
    if (bm_caller_waits(request))
        r = code == STORE_ATTACH ? attach(store, request, reply)
                                 : relay_call(&store->relay, code, request, reply);
    fd_closer_take_all(request);
    return r;
}

int main(void) {
    static Store store = {.lock = PTHREAD_MUTEX_INITIALIZER};
    log_set_name("handle-store");
    Handoff handoff;
    if (handoff_start(&handoff) < 0)
        return EXIT_FAILURE;
    store.facts = handoff.facts;
    fd_closer_init();
    bm_connection *connection = NULL;
    if (bm_connect_to(&connection, store.facts.device, (bm_domain)store.facts.domain) < 0) {
        handoff_refuse(&handoff, "%s", error_message());
        _exit(EXIT_FAILURE);
    }
    fd_closer_attach(connection);
    bm_object *context_object = bm_object_new(connection, "", on_context_call, &store,
                                              BM_OBJECT_RAW | BM_OBJECT_WANTS_LABEL);
    relay_init(&store.relay, context_object);
    const int r = context_object ? context_manager_take(context_object) : -ENOMEM;
    if (r < 0) {
        context_manager_refuse(&handoff, r);
        _exit(EXIT_FAILURE);
    }
    /* It is sent no settings from here on, since those of a later release would be strange to it.
     */
    handoff_accept(&handoff);
    handoff_deinit(&handoff);
    /* A signal ends it. There is nothing to finish: the driver lets go of the handles. */
    bm_serve(connection, MAX_THREADS);
    log_error("%s", error_message());
    _exit(EXIT_FAILURE);
}
