#include "sm/succession.h"
#include "base/clock.h"
#include "client/ipc/conversation.h"
#include "client/ipc/internal.h"
#include "client/ipc/object.h"
#include "driver/endpoint/recovery.h"
#include "sm/handle-0/context-manager.h"
#include "sm/names/restoration.h"
#include "sm/store/protocol.h"
#include <poll.h>
#include <string.h>
#include <sys/random.h>

#define ATTACH_PAUSE (25 * NS_PER_MS)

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
    succession->needs_store = !endpoint;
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

static void on_store_death(void *userdata, bm_object *store) {
    Succession *succession = userdata;
    if (succession->store != store)
        return;
    bm_object_unref(store);
    succession->store = NULL;
}

/* The request is the key, the object, or both. */
static int call_store(const Succession *succession, StoreCode code, const ObjectKey *key,
                      const bm_object *object, bm_parcel **reply) {
    if (!succession->store)
        return BM_DEAD_OBJECT;
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(succession->connection, NULL);
    if (key) {
        flat_write_i64(parcel_writer(request), (int64_t)key->open);
        flat_write_i64(parcel_writer(request), (int64_t)key->serial);
    }
    if (object)
        parcel_write_bare_object(request, object);
    return bm_transact(succession->store, code, request, reply, 0);
}

/* A store that has missed a change, as when its map was full, is filled anew like a new one. */
static void change_store(Succession *succession, StoreCode code, const ObjectKey *key,
                         const bm_object *object) {
    const int r = call_store(succession, code, key, object, NULL);
    if (r < 0 && r != BM_NAME_NOT_FOUND)
        on_store_death(succession, succession->store);
}

int succession_strong_count(const Succession *succession, const bm_object *object) {
    if (!succession->needs_store)
        return object_strong_count(object);
    AUTO_PARCEL bm_parcel *reply = NULL;
    return call_store(succession, STORE_COUNT, NULL, object, &reply)
               ?: flat_read_i32(parcel_reader(reply));
}

int succession_identify(Succession *succession, bm_object *object, ObjectKey *key) {
    if (succession->endpoint)
        return endpoint_identify(succession->endpoint, object_handle(object), key);
    succession->last_key.serial++;
    *key = succession->last_key;
    change_store(succession, STORE_PUT, key, object);
    return 0;
}

void succession_forget(Succession *succession, const ObjectKey *key) {
    bm_object_unref(succession->recovered);
    succession->recovered = NULL;
    change_store(succession, STORE_DROP, key, NULL);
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
    AUTO_PARCEL bm_parcel *reply = NULL;
    const int r = call_store(succession, STORE_GET, key, NULL, &reply);
    if (r < 0)
        return r == BM_NAME_NOT_FOUND ? -ESTALE : -ENOENT;
    succession->recovered = bm_object_ref(parcel_read_bare_object(reply));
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

static int find_store(Succession *succession) {
    AUTO_OBJECT bm_object *context = bm_context_object(succession->connection);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(succession->connection, NULL);
    AUTO_PARCEL bm_parcel *reply = NULL;
    flat_write_raw(parcel_writer(request), succession->manager->facts.token, BRIDGE_TOKEN_SIZE);
    const int r = bm_transact(context, STORE_ATTACH, request, &reply, 0);
    if (r == 0)
        succession->store = bm_object_ref(parcel_read_bare_object(reply));
    return r ?: bm_link_to_death(succession->store, on_store_death, succession);
}

static int fill_store(Succession *succession) {
    Manager *manager = succession->manager;
    restore(manager);
    TABLE_FOR_EACH (ref, manager->refs.by_handle, Ref, hh)
        if (ref->key.serial)
            change_store(succession, STORE_PUT, &ref->key, ref->object);
    if (!succession->store)
        return BM_FAILED_TRANSACTION;
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(succession->connection, NULL);
    parcel_write_bare_object(request, succession->receiver);
    parcel_write_bare_object(request, succession->self);
    return bm_transact(succession->store, STORE_SERVE, request, NULL, 0);
}

static int attach_store(Succession *succession) {
    const int r = find_store(succession) ?: fill_store(succession);
    if (r < 0)
        on_store_death(succession, succession->store);
    return r;
}

int succession_take_handle_0(Succession *succession, bm_object *self, bm_object *receiver) {
    succession->self = self;
    succession->receiver = receiver;
    return succession->needs_store ? attach_store(succession) : context_manager_take(self);
}

uint64_t succession_run(Succession *succession, uint64_t now) {
    if (!succession->needs_store || succession->store)
        return UINT64_MAX;
    if (now >= succession->attach_at) {
        succession->attach_at = now + ATTACH_PAUSE;
        if (attach_store(succession) == 0)
            log_info("the handle store is filled again");
    }
    return succession->attach_at;
}

bool succession_read_caller(bm_parcel *request, Caller *caller) {
    FlatReader *reader = parcel_reader(request);
    RelayTrailer trailer;
    if (reader->size < sizeof trailer)
        return false;
    memcpy(&trailer, reader->data + reader->size - sizeof trailer, sizeof trailer);
    FlatReader rest = *reader;
    flat_read_raw(&rest, trailer.data_size);
    const char *label = flat_read_raw(&rest, trailer.label_size);
    if (rest.error || flat_remaining(&rest) != sizeof trailer)
        return false;
    reader->size = trailer.data_size;
    *caller = (Caller){
        .pid = trailer.pid, .uid = trailer.uid, .label = trailer.label_size ? label : NULL};
    return true;
}
