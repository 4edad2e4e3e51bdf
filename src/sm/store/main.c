/* bindermesh-handle-store, for one context; see protocol.h. */
#include "base/log.h"
#include "base/table.h"
#include "client/ipc/object.h"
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
    unsigned attachment; /* during which it was last put */
    UT_hash_handle hh;
} StoredHandle;

typedef struct Store {
    HandoffFacts facts;
    bm_object *object;
    Relay relay;
    atomic_uint attachment;
    pthread_mutex_t lock; /* guards `handles` */
    StoredHandle *handles;
} Store;

TABLE_DEFINE(stored_table, StoredHandle, key, hh)

static bm_object *read_object(bm_parcel *request) {
    const struct flat_binder_object flat = flat_read_object(parcel_reader(request));
    return parcel_resolve_object(request, &flat, STABILITY_NONE);
}

static void write_object(bm_parcel *reply, const bm_object *object) {
    const struct flat_binder_object flat = object_flatten(object);
    flat_write_object(parcel_writer(reply), &flat);
}

static void drop(Store *store, StoredHandle *stored) {
    stored_table_remove(&store->handles, stored);
    bm_object_unref(stored->object);
    free(stored);
}

static int put(Store *store, StoreKey key, bm_object *object) {
    StoredHandle *stored = object ? malloc(sizeof *stored) : NULL;
    if (stored)
        *stored = (StoredHandle){.key = key, .object = object, .attachment = store->attachment};
    if (!stored || !stored_table_add(&store->handles, stored)) {
        log_error("cannot keep a handle: out of memory");
        free(stored);
        return -ENOMEM;
    }
    bm_object_ref(object);
    return 0;
}

static int use_key(Store *store, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    StoreKey key;
    key.open = flat_read_i64(parcel_reader(request));
    key.serial = flat_read_i64(parcel_reader(request));
    StoredHandle *stored = stored_table_find(store->handles, key);
    if (!stored)
        return code == STORE_PUT ? put(store, key, read_object(request)) : BM_NAME_NOT_FOUND;
    if (code == STORE_PUT)
        stored->attachment = store->attachment;
    else if (code == STORE_GET)
        write_object(reply, stored->object);
    else
        drop(store, stored);
    return 0;
}

static int count_holders(bm_parcel *request, bm_parcel *reply) {
    const bm_object *object = read_object(request);
    const int count = object ? object_strong_count(object) : BM_BAD_VALUE;
    if (count < 0)
        return count;
    flat_write_i32(parcel_writer(reply), count - 1);
    return 0;
}

static int begin_serving(Store *store, bm_parcel *request) {
    RelayTarget target;
    target.receiver = read_object(request);
    target.self = read_object(request);
    if (!target.receiver || !target.self)
        return BM_BAD_VALUE;
    TABLE_FOR_EACH (stored, store->handles, StoredHandle, hh)
        if (stored->attachment != store->attachment)
            drop(store, stored);
    relay_set_target(&store->relay, target);
    return 0;
}

/* Only a manager is ever given this object. */
static int on_store_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    Store *store = userdata;
    if (code < STORE_PUT || code > STORE_SERVE)
        return BM_UNKNOWN_TRANSACTION;
    pthread_mutex_lock(&store->lock);
    const int r = code == STORE_COUNT   ? count_holders(request, reply)
                  : code == STORE_SERVE ? begin_serving(store, request)
                                        : use_key(store, code, request, reply);
    pthread_mutex_unlock(&store->lock);
    return r;
}

static int attach(Store *store, bm_parcel *request, bm_parcel *reply) {
    if (!handoff_is_token(&store->facts, flat_read_raw(parcel_reader(request), BRIDGE_TOKEN_SIZE)))
        return BM_PERMISSION_DENIED;
    /* The next store would be that user's too, and the kernel would refuse it. */
    if (bm_caller_uid(request) != geteuid())
        return -EPERM;
    store->attachment++;
    write_object(reply, store->object);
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
    store.object =
        bm_object_new(connection, "", on_store_call, &store, BM_OBJECT_RAW | BM_OBJECT_NO_FDS);
    bm_object *context_object = bm_object_new(connection, "", on_context_call, &store,
                                              BM_OBJECT_RAW | BM_OBJECT_WANTS_LABEL);
    relay_init(&store.relay, context_object);
    const int r = store.object && context_object ? context_manager_take(context_object) : -ENOMEM;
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
