/*
 * A proxy's life: it holds its handle, and one death request for all of its links. Commands about
 * a handle are sent under the connection's lock, so that those of a proxy on its way out cannot
 * cross those of its successor.
 */
#include "client/ipc/conversation.h"
#include "client/ipc/object.h"

typedef struct DeathLink {
    List link;
    bool due; /* the notice has come */
    bm_death_handler *handler;
    void *userdata;
} DeathLink;

static bm_object **slot_of(const bm_connection *connection, uint32_t handle) {
    bm_object **slots = (bm_object **)connection->proxies.data;
    return handle < connection->proxies.size / sizeof *slots ? &slots[handle] : NULL;
}

/* The driver hands out the lowest free handle, so the table stays dense. */
static bm_object **make_slot(bm_connection *connection, uint32_t handle) {
    const bm_object *const none = NULL;
    bm_object **slot;
    while (!(slot = slot_of(connection, handle)))
        if (buffer_append(&connection->proxies, &none, sizeof(bm_object *)) < 0)
            return NULL;
    return slot;
}

static void send_counts(const bm_object *object, uint32_t first, uint32_t second) {
    if (object->connection->closed)
        return;
    Conversation conversation;
    conversation_begin(&conversation, object->connection);
    conversation_put(&conversation, first, &object->proxy.handle);
    conversation_put(&conversation, second, &object->proxy.handle);
    conversation_end(&conversation);
}

static void acquire_handle(const bm_object *object) {
    send_counts(object, BC_INCREFS, BC_ACQUIRE);
}

static void release_handle(const bm_object *object) {
    send_counts(object, BC_RELEASE, BC_DECREFS);
}

static void send_death_command(const bm_object *object, uint32_t command) {
    const struct binder_handle_cookie request = {object->proxy.handle, object->proxy.death_cookie};
    /* Once the serving has stopped, nobody would read a notice or a confirmation. */
    if (object->connection->closed || object->connection->stopping)
        return;
    if (command == BC_CLEAR_DEATH_NOTIFICATION)
        object->connection->unconfirmed_clears++;
    conversation_send(object->connection, command, &request);
}

/*
 * Handle 0 is held only while it is watched: a call needs no reference to it, and one would tie
 * the number to a manager that has died. The serial tells a late notice from a current one.
 */
static void watch(bm_object *object) {
    if (object->proxy.death_cookie != 0)
        return;
    if (object->proxy.handle == 0)
        acquire_handle(object);
    const uint32_t serial = object->connection->death_serial++ % UINT32_MAX + 1;
    object->proxy.death_cookie = (binder_uintptr_t)serial << 32 | object->proxy.handle;
    send_death_command(object, BC_REQUEST_DEATH_NOTIFICATION);
}

static void unwatch(bm_object *object) {
    if (object->proxy.death_cookie == 0)
        return;
    send_death_command(object, BC_CLEAR_DEATH_NOTIFICATION);
    object->proxy.death_cookie = 0;
    if (object->proxy.handle == 0)
        release_handle(object);
}

static bm_object *proxy_new(bm_connection *connection, uint32_t handle) {
    bm_object *object = calloc(1, sizeof *object);
    if (!object)
        return NULL;
    object->connection = connection_ref(connection);
    object->proxy.handle = handle;
    list_init(&object->proxy.death_links);
    if (handle != 0)
        acquire_handle(object);
    return object;
}

bm_object *proxy_get(bm_connection *connection, uint32_t handle) {
    pthread_mutex_lock(&connection->lock);
    bm_object **slot = make_slot(connection, handle);
    if (slot && !*slot)
        *slot = proxy_new(connection, handle);
    bm_object *object = slot ? bm_object_ref(*slot) : NULL;
    pthread_mutex_unlock(&connection->lock);
    return object;
}

void proxy_unref(bm_object *object) {
    unsigned references = object->references;
    while (references > 1)
        if (atomic_compare_exchange_weak(&object->references, &references, references - 1))
            return;

    bm_connection *connection = object->connection;
    pthread_mutex_lock(&connection->lock);
    const bool last = atomic_fetch_sub(&object->references, 1) == 1;
    if (last) {
        *slot_of(connection, object->proxy.handle) = NULL;
        unwatch(object);
        if (object->proxy.handle != 0)
            release_handle(object);
    }
    pthread_mutex_unlock(&connection->lock);
    if (!last)
        return;
    LIST_FOR_EACH (link, &object->proxy.death_links, DeathLink, link)
        free(link);
    free(object);
    connection_unref(connection);
}

/*
 * Links are taken one at a time, so that a handler may unlink others. Those that are added
 * meanwhile get a notice of their own.
 */
void proxy_announce_death(bm_connection *connection, binder_uintptr_t cookie) {
    pthread_mutex_lock(&connection->lock);
    bm_object *const *slot = slot_of(connection, (uint32_t)cookie);
    bm_object *object =
        slot && *slot && (*slot)->proxy.death_cookie == cookie ? bm_object_ref(*slot) : NULL;
    if (object) {
        unwatch(object);
        LIST_FOR_EACH (link, &object->proxy.death_links, DeathLink, link)
            link->due = true;
    }
    DeathLink *link;
    while (object && (link = LIST_FIRST_OF(&object->proxy.death_links, DeathLink, link)) &&
           link->due) {
        list_pop(&object->proxy.death_links);
        pthread_mutex_unlock(&connection->lock);
        link->handler(link->userdata, object);
        free(link);
        pthread_mutex_lock(&connection->lock);
    }
    pthread_mutex_unlock(&connection->lock);
    bm_object_unref(object);
}

int bm_link_to_death(bm_object *object, bm_death_handler *handler, void *userdata) {
    if (!object || !handler)
        return error_set(BM_UNEXPECTED_NULL, "a death link needs an object and a handler");
    if (object->is_local)
        return error_set(BM_INVALID_OPERATION, "a local object cannot die before its process");
    /* The driver would ignore a request about a manager that is not there. */
    if (object->proxy.handle == 0 && bm_ping(object) == BM_DEAD_OBJECT)
        return BM_DEAD_OBJECT;
    DeathLink *link = malloc(sizeof *link);
    if (!link)
        return error_set(-ENOMEM, "out of memory");
    *link = (DeathLink){.handler = handler, .userdata = userdata};

    pthread_mutex_lock(&object->connection->lock);
    list_append(&object->proxy.death_links, &link->link);
    watch(object);
    pthread_mutex_unlock(&object->connection->lock);
    return 0;
}

int bm_unlink_to_death(bm_object *object, bm_death_handler *handler, void *userdata) {
    if (!object || object->is_local)
        return BM_NAME_NOT_FOUND;
    int r = BM_NAME_NOT_FOUND;
    pthread_mutex_lock(&object->connection->lock);
    LIST_FOR_EACH (link, &object->proxy.death_links, DeathLink, link) {
        if (link->handler == handler && link->userdata == userdata) {
            list_unlink(&link->link);
            free(link);
            r = 0;
            break;
        }
    }
    pthread_mutex_unlock(&object->connection->lock);
    return r;
}

int object_strong_count(const bm_object *object) {
    if (object->is_local)
        return BM_INVALID_OPERATION;
    struct binder_node_info_for_ref info = {.handle = object->proxy.handle};
    const int r = device_ioctl(&object->connection->device, BINDER_GET_NODE_INFO_FOR_REF, &info);
    return r < 0 ? r : (int)info.strong_count;
}

uint32_t object_handle(const bm_object *proxy) {
    return proxy->proxy.handle;
}
