#include "client/ipc/connection.h"
#include "client/ipc/conversation.h"
#include "client/ipc/object.h"
#include "client/ipc/thread-pool.h"

static pthread_mutex_t open_lock = PTHREAD_MUTEX_INITIALIZER;
static List open_connections = {&open_connections, &open_connections};
static pthread_once_t set_up_once = PTHREAD_ONCE_INIT;
static pthread_key_t thread_key;
static int set_up_error;

/* A driver does not notice a thread's end by itself, and would keep its state for ever. */
static void on_thread_end(UNUSED void *value) {
    int32_t ignored = 0;
    pthread_mutex_lock(&open_lock);
    LIST_FOR_EACH (connection, &open_connections, bm_connection, link)
        device_ioctl(&connection->device, BINDER_THREAD_EXIT, &ignored);
    pthread_mutex_unlock(&open_lock);
}

void connection_register_thread(void) {
    if (UNLIKELY(!pthread_getspecific(thread_key)))
        pthread_setspecific(thread_key, &thread_key);
}

static void before_fork(void) {
    pthread_mutex_lock(&open_lock);
}

static void after_fork_in_parent(void) {
    pthread_mutex_unlock(&open_lock);
}

/* The child must neither speak for its parent nor keep the parent's objects alive. */
static void after_fork_in_child(void) {
    LIST_FOR_EACH (connection, &open_connections, bm_connection, link) {
        list_unlink(&connection->link);
        pthread_mutex_init(&connection->lock, NULL);
        device_close_inherited(&connection->device);
        connection->inherited = true;
        connection->disconnected = true;
        connection->closed = true;
    }
    pthread_mutex_unlock(&open_lock);
}

static void set_up(void) {
    set_up_error = pthread_key_create(&thread_key, on_thread_end);
    if (set_up_error == 0)
        set_up_error = pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
}

bm_connection *connection_ref(bm_connection *connection) {
    if (connection)
        atomic_fetch_add_explicit(&connection->references, 1, memory_order_relaxed);
    return connection;
}

void connection_unref(bm_connection *connection) {
    if (!connection || atomic_fetch_sub(&connection->references, 1) != 1)
        return;
    buffer_deinit(&connection->proxies);
    pthread_mutex_destroy(&connection->lock);
    free(connection);
}

void connection_use(bm_connection *connection) {
    atomic_fetch_add_explicit(&connection->users, 1, memory_order_relaxed);
}

void connection_end_use(bm_connection *connection) {
    if (atomic_fetch_sub(&connection->users, 1) != 1)
        return;
    pthread_mutex_lock(&open_lock);
    list_unlink(&connection->link);
    pthread_mutex_unlock(&open_lock);

    pthread_mutex_lock(&connection->lock);
    connection->closed = true;
    pthread_mutex_unlock(&connection->lock);
    interrupter_deinit(&connection->interrupter);
    device_close(&connection->device);
    local_release_all(connection);
    connection_unref(connection);
}

static int open_device(bm_connection *connection, const char *where, Domain domain) {
    int r = device_locate(&connection->address, where, domain);
    if (r == 0)
        r = device_open(&connection->device, &connection->address, DEVICE_MAP_SIZE, 0);
    char explanation[DEVICE_EXPLANATION_SIZE];
    return r < 0 ? error_set(r, "%s", device_explain(explanation, &connection->address, r)) : 0;
}

static int choose_form(bm_connection *connection, Domain domain) {
    connection->form = (FlatForm){dialect_of(RELEASE_DEFAULT),
                                  domain == DOMAIN_VNDBINDER ? MARKER_VENDOR : MARKER_SYSTEM};
    const char *release = secure_getenv(ANDROID_VARIABLE);
    const int r = release && *release ? bm_set_android(connection, release) : 0;
    return r < 0 ? error_set(r, ANDROID_VARIABLE ": %s", error_message()) : 0;
}

int bm_connect_to(bm_connection **connection, const char *where, bm_domain domain) {
    _Static_assert((int)BM_DOMAIN_HWBINDER == DOMAIN_HWBINDER &&
                       (int)BM_DOMAIN_VNDBINDER == DOMAIN_VNDBINDER,
                   "the public domains are the driver's");
    *connection = NULL;
    if ((unsigned)domain >= DOMAIN_COUNT)
        return error_set(BM_BAD_VALUE, "%d is not a bm_domain", (int)domain);
    pthread_once(&set_up_once, set_up);
    bm_connection *made = set_up_error ? NULL : calloc(1, sizeof *made);
    if (!made)
        return error_set(-ENOMEM, "out of memory");

    int r = choose_form(made, (Domain)domain);
    if (r == 0)
        r = open_device(made, where, (Domain)domain);
    if (r < 0) {
        free(made);
        return r;
    }
    atomic_init(&made->references, 1);
    atomic_init(&made->users, 1);
    atomic_init(&made->timeout_ms, BM_WAIT_FOREVER);
    interrupter_init(&made->interrupter, &made->device);
    pthread_mutex_init(&made->lock, NULL);
    list_init(&made->exported);
    pthread_mutex_lock(&open_lock);
    list_append(&open_connections, &made->link);
    pthread_mutex_unlock(&open_lock);
    *connection = made;
    return 0;
}

int bm_connect(bm_connection **connection) {
    return bm_connect_to(connection, NULL, BM_DOMAIN_BINDER);
}

void bm_disconnect(bm_connection *connection) {
    if (!connection || connection->inherited)
        return;
    pool_join(connection);
    conversation_drain(connection, false);
    connection->disconnected = true;
    connection_end_use(connection);
}

int bm_set_android(bm_connection *connection, const char *release) {
    Release parsed;
    if (!release || release_parse(release, &parsed) < 0)
        return error_set(BM_BAD_VALUE, "\"%s\" is not an Android release; expected %s",
                         release ? release : "", RELEASE_CHOICES);
    connection_set_dialect(connection, dialect_of(parsed));
    return 0;
}

Device *connection_device(bm_connection *connection) {
    return &connection->device;
}

const DeviceAddress *connection_address(const bm_connection *connection) {
    return &connection->address;
}

const Dialect *connection_dialect(const bm_connection *connection) {
    return connection->form.dialect;
}

void connection_set_dialect(bm_connection *connection, const Dialect *dialect) {
    connection->form.dialect = dialect;
    connection->dialect_is_chosen = true;
    connection->manager.dialect = NULL;
    connection->manager.foreign = false;
}

bool connection_dialect_is_chosen(const bm_connection *connection) {
    return connection->dialect_is_chosen;
}

ManagerCache *connection_manager_cache(bm_connection *connection) {
    return &connection->manager;
}

Stability connection_stability(const bm_connection *connection) {
    return connection->form.marker == MARKER_VENDOR ? STABILITY_VENDOR : STABILITY_SYSTEM;
}
