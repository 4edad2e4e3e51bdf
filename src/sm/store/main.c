/* bindermesh-handle-store; see protocol.h. Each context that has a manager of ours gets a thread.
 */
#include "base/log.h"
#include "base/table.h"
#include "base/thread.h"
#include "client/ipc/internal.h"
#include "client/ipc/object.h"
#include "config/handoff.h"
#include "sm/store/protocol.h"
#include <poll.h>
#include <signal.h>
#include <sys/signalfd.h>

enum {
    FIRST_PAUSE_MS = 1,
    LAST_PAUSE_MS = 100,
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
    const uint8_t *token;
    bm_connection *connection;
    bm_object *object;
    bm_object *manager; /* handle 0 */
    StoredHandle *handles;
    unsigned attachment;
    bool has_manager;
    int stop_fd;
    pthread_t thread;
} Store;

TABLE_DEFINE(stored_table, StoredHandle, key, hh)

static void drop(Store *store, StoredHandle *stored) {
    stored_table_remove(&store->handles, stored);
    bm_object_unref(stored->object);
    free(stored);
}

static int put(Store *store, StoreKey key, bm_parcel *request) {
    const struct flat_binder_object flat = flat_read_object(parcel_reader(request));
    bm_object *object = parcel_resolve_object(request, &flat, STABILITY_NONE);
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

/* Only a manager is ever given this object. */
static int on_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    Store *store = userdata;
    StoreKey key;
    key.open = flat_read_i64(parcel_reader(request));
    key.serial = flat_read_i64(parcel_reader(request));
    StoredHandle *stored = stored_table_find(store->handles, key);
    if (!stored)
        return code == STORE_PUT ? put(store, key, request) : BM_NAME_NOT_FOUND;

    const struct flat_binder_object flat = object_flatten(stored->object);
    if (code == STORE_PUT)
        stored->attachment = store->attachment;
    else if (code == STORE_GET)
        flat_write_object(parcel_writer(reply), &flat);
    else if (code == STORE_DROP)
        drop(store, stored);
    return 0;
}

static void on_manager_death(void *userdata, UNUSED bm_object *manager) {
    ((Store *)userdata)->has_manager = false;
}

static bool attach(Store *store, bm_object *manager) {
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(store->connection, NULL);
    /* In this order, so that the manager which is told is at least as new as the one watched. */
    if (!request || bm_link_to_death(manager, on_manager_death, store) < 0)
        return false;
    const struct flat_binder_object flat = object_flatten(store->object);
    flat_write_raw(parcel_writer(request), store->token, BRIDGE_TOKEN_SIZE);
    flat_write_object(parcel_writer(request), &flat);
    store->attachment++;
    if (bm_transact(manager, STORE_ATTACH, request, NULL, 0) < 0) {
        bm_unlink_to_death(manager, on_manager_death, store);
        return false;
    }
    TABLE_FOR_EACH (stored, store->handles, StoredHandle, hh)
        if (stored->attachment != store->attachment)
            drop(store, stored);
    return true;
}

/* Before it stops it serves a manager that has just started, which would lose the names otherwise.
 */
static void *serve(void *argument) {
    Store *store = argument;
    struct pollfd fds[] = {{.fd = bm_fd(store->connection), .events = POLLIN},
                           {.fd = store->stop_fd, .events = POLLIN}};
    for (int pause = FIRST_PAUSE_MS; bm_dispatch(store->connection) == 0;) {
        store->has_manager = store->has_manager || attach(store, store->manager);
        if (fds[1].revents)
            return NULL;
        poll(fds, ARRAY_SIZE(fds), store->has_manager ? -1 : pause);
        pause = store->has_manager ? FIRST_PAUSE_MS : MIN(pause + pause / 4 + 1, LAST_PAUSE_MS);
    }
    log_error("%s", error_message());
    _exit(EXIT_FAILURE);
}

static int start(Store *store, const HandoffFacts *facts, Domain domain) {
    store->token = facts->token;
    const int r = bm_connect_to(&store->connection, facts->device, (bm_domain)domain);
    if (r < 0)
        return r;
    store->object =
        bm_object_new(store->connection, "", on_call, store, BM_OBJECT_RAW | BM_OBJECT_NO_FDS);
    store->manager = bm_context_object(store->connection);
    if (!store->object || !store->manager)
        return -ENOMEM;
    /* Once the store has said that it is ready, a restart may replace the manager. */
    store->has_manager = attach(store, store->manager);
    return thread_start(&store->thread, 0, serve, store);
}

/* Nobody reads it, so every thread sees it readable. */
static int open_stop_signal(void) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    return signalfd(-1, &signals, SFD_CLOEXEC);
}

/* There is nothing else to finish: the driver lets go of the handles. */
static _Noreturn void stop(const Store stores[DOMAIN_COUNT]) {
    for (Domain domain = 0; domain < DOMAIN_COUNT; domain++)
        if (stores[domain].connection)
            pthread_join(stores[domain].thread, NULL);
    _exit(EXIT_SUCCESS);
}

int main(void) {
    static Store stores[DOMAIN_COUNT];
    static Handoff handoff;
    log_set_name("handle-store");
    const int stop_fd = open_stop_signal();
    if (handoff_start(&handoff) < 0 || stop_fd < 0)
        return EXIT_FAILURE;
    for (Domain domain = 0; domain < DOMAIN_COUNT; domain++) {
        stores[domain].stop_fd = stop_fd;
        const bool is_managed = handoff.facts.managed_domains & 1U << domain;
        const int r = is_managed ? start(&stores[domain], &handoff.facts, domain) : 0;
        if (r < 0) {
            handoff_refuse(&handoff, "cannot serve %s: %s", domain_name(domain), bm_strerror(r));
            _exit(EXIT_FAILURE);
        }
    }
    /* No setting concerns the store, so it accepts each reload. */
    for (int r = 0; r == 0 || r == -EAGAIN;) {
        if (r == 0)
            handoff_accept(&handoff);
        struct pollfd fds[] = {{.fd = handoff.fd, .events = POLLIN},
                               {.fd = stop_fd, .events = POLLIN}};
        poll(fds, ARRAY_SIZE(fds), -1);
        if (fds[1].revents)
            stop(stores);
        CLEANUP(settings_deinit) Settings next = {0};
        r = handoff_receive_reload(&handoff, &next);
    }
    log_error("bindermeshd has gone");
    _exit(EXIT_FAILURE);
}
