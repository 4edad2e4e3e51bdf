#include "sm/succession.h"
#include "base/clock.h"
#include "client/ipc/conversation.h"
#include "client/ipc/internal.h"
#include "client/ipc/object.h"
#include "driver/endpoint/recovery.h"
#include "sm/names/restoration.h"
#include "sm/store/protocol.h"
#include <poll.h>
#include <sys/random.h>

#define STORE_TIMEOUT (5 * NS_PER_SECOND)

enum {
    REJOIN_PAUSE_MS = 5
};

static void restore(Manager *manager) {
    manager->now = clock_now();
    while (restoration_recover(manager))
        poll(NULL, 0, REJOIN_PAUSE_MS);
    restoration_apply(manager);
}

int succession_begin(Succession *succession, Manager *manager, bm_connection *connection,
                     int journal_fd) {
    Endpoint *endpoint = connection_device(connection)->endpoint;
    *succession = (Succession){.manager = manager, .connection = connection, .endpoint = endpoint};
    if (journal_fd < 0)
        return 0;
    const int r = endpoint ? endpoint_claim_names(endpoint, manager->facts.token) : 0;
    if (r < 0)
        return r;
    if (getrandom(&succession->last_key.open, sizeof succession->last_key.open, 0) < 0)
        return -errno;
    manager->now = clock_now();
    restoration_open(manager, journal_fd);
    if (endpoint)
        restore(manager);
    else if (!list_is_empty(&manager->unrestored))
        succession->awaits_store_until = manager->now + STORE_TIMEOUT;
    return 0;
}

void succession_end(Succession *succession) {
    if (succession->endpoint)
        endpoint_keep_handles(succession->endpoint);
    bm_object_unref(succession->recovered);
    bm_object_unref(succession->store);
    succession->recovered = succession->store = NULL;
}

/* With the broker every object seems to die, but their owners will join the next one. */
void succession_note_death(Succession *succession) {
    if (succession->endpoint && !endpoint_has_broker(succession->endpoint))
        journal_close(&succession->manager->registrations.journal);
}

static bm_parcel *store_request_new(const Succession *succession, const ObjectKey *key,
                                    const bm_object *object) {
    bm_parcel *request = bm_parcel_new(succession->connection, NULL);
    if (!request)
        return NULL;
    flat_write_i64(parcel_writer(request), (int64_t)key->open);
    flat_write_i64(parcel_writer(request), (int64_t)key->serial);
    if (object) {
        const struct flat_binder_object flat = object_flatten(object);
        flat_write_object(parcel_writer(request), &flat);
    }
    return request;
}

/* Unless it `waits`, it does so only for a store that is too far behind to take a oneway call. */
static void tell_store(const Succession *succession, StoreCode code, const ObjectKey *key,
                       const bm_object *object, bool waits) {
    if (!succession->store)
        return;
    AUTO_PARCEL bm_parcel *request = store_request_new(succession, key, object);
    if (waits || bm_call_oneway(succession->store, code, request) == BM_FAILED_TRANSACTION)
        bm_transact(succession->store, code, request, NULL, 0);
}

int succession_identify(Succession *succession, bm_object *object, ObjectKey *key) {
    if (succession->endpoint)
        return endpoint_identify(succession->endpoint, object_handle(object), key);
    succession->last_key.serial++;
    *key = succession->last_key;
    tell_store(succession, STORE_PUT, key, object, false);
    return 0;
}

void succession_forget(Succession *succession, const ObjectKey *key) {
    bm_object_unref(succession->recovered);
    succession->recovered = NULL;
    tell_store(succession, STORE_DROP, key, NULL, false);
}

static int recover_from_broker(Succession *succession, ObjectKey *key) {
    uint32_t handle = 0;
    const int r = endpoint_recover(succession->endpoint, key, &handle);
    if (r < 0)
        return r;
    succession->recovered = proxy_get(succession->connection, handle);
    conversation_send(succession->connection, BC_RELEASE, &handle);
    return 0;
}

static int recover_from_store(Succession *succession, const ObjectKey *key) {
    if (!succession->store)
        return -ENOENT;
    AUTO_PARCEL bm_parcel *request = store_request_new(succession, key, NULL);
    AUTO_PARCEL bm_parcel *reply = NULL;
    const int r = bm_transact(succession->store, STORE_GET, request, &reply, 0);
    if (r < 0)
        return r == BM_NAME_NOT_FOUND ? -ESTALE : -ENOENT;
    const struct flat_binder_object flat = flat_read_object(parcel_reader(reply));
    succession->recovered = bm_object_ref(parcel_resolve_object(reply, &flat, STABILITY_NONE));
    return 0;
}

int succession_recover(Succession *succession, ObjectKey *key, uint32_t *handle) {
    bm_object_unref(succession->recovered);
    succession->recovered = NULL;
    const int r = succession->endpoint ? recover_from_broker(succession, key)
                                       : recover_from_store(succession, key);
    if (r < 0 || !succession->recovered)
        return r ?: -ENOMEM;
    *handle = object_handle(succession->recovered);
    return 0;
}

static void on_store_death(void *userdata, bm_object *store) {
    Succession *succession = userdata;
    if (succession->store != store)
        return;
    bm_object_unref(store);
    succession->store = NULL;
}

static int attach_store(Succession *succession, bm_parcel *request) {
    Manager *manager = succession->manager;
    FlatReader *reader = parcel_reader(request);
    if (succession->endpoint ||
        !manager_is_token(manager, flat_read_raw(reader, BRIDGE_TOKEN_SIZE)))
        return BM_PERMISSION_DENIED;
    const struct flat_binder_object flat = flat_read_object(reader);
    bm_object *store = parcel_resolve_object(request, &flat, STABILITY_NONE);
    if (!store || bm_link_to_death(store, on_store_death, succession) < 0)
        return BM_BAD_VALUE;
    bm_object_unref(succession->store);
    succession->store = bm_object_ref(store);
    const bool is_replacement = succession->has_had_store;
    succession->has_had_store = true;

    succession->awaits_store_until = 0;
    restore(manager);
    TABLE_FOR_EACH (ref, manager->refs.by_handle, Ref, hh)
        if (ref->key.serial)
            tell_store(succession, STORE_PUT, &ref->key, ref->object, true);
    if (is_replacement)
        log_info("the handle store is filled again");
    return 0;
}

uint64_t succession_run(Succession *succession, uint64_t now) {
    if (succession->awaits_store_until != 0 && now >= succession->awaits_store_until) {
        succession->awaits_store_until = 0;
        restore(succession->manager);
    }
    return succession->awaits_store_until ?: UINT64_MAX;
}

bool succession_takes_call(Succession *succession, uint32_t code, bm_parcel *request, int *status) {
    if (code == STORE_ATTACH) {
        *status = attach_store(succession, request);
        return true;
    }
    while (UNLIKELY(succession->awaits_store_until != 0) && code != BM_CODE_PING) {
        if (platform_wait(succession->manager->platform,
                          succession->awaits_store_until + NS_PER_SECOND) == UINT64_MAX) {
            *status = -EAGAIN;
            return true;
        }
    }
    return false;
}
