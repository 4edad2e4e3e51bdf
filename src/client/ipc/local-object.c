/* Objects that this connection serves. One lives while the program or the driver holds it. */
#include "client/device/label.h"
#include "client/ipc/object.h"
#include <string.h>

enum {
    KNOWN_FLAGS = BM_OBJECT_RAW | BM_OBJECT_WANTS_LABEL | BM_OBJECT_NO_FDS,
    LOWEST_PRIORITY = 19, /* as the minimum, it leaves a call at its caller's nice value */
};

static uint32_t node_flags(const bm_connection *connection, unsigned flags) {
    uint32_t result = LOWEST_PRIORITY;
    if (!(flags & BM_OBJECT_NO_FDS))
        result |= FLAT_BINDER_FLAG_ACCEPTS_FDS;
    if ((flags & BM_OBJECT_WANTS_LABEL) && device_has_labels(&connection->device))
        result |= FLAT_BINDER_FLAG_TXN_SECURITY_CTX;
    return result;
}

bm_object *bm_object_new(bm_connection *connection, const char *interface, bm_handler *handler,
                         void *userdata, unsigned flags) {
    if (!connection || (flags & ~(unsigned)KNOWN_FLAGS))
        return NULL;
    const char *name = interface ? interface : "";
    const size_t name_size = strlen(name) + 1;
    bm_object *object = calloc(1, sizeof *object + name_size);
    if (!object)
        return NULL;
    object->connection = connection_ref(connection);
    atomic_init(&object->references, 1);
    object->is_local = true;
    object->local = (Local){
        .interface = memcpy(object + 1, name, name_size),
        .flags = flags,
        .node_flags = node_flags(connection, flags),
        .userdata = userdata,
        .handler = handler,
    };
    return object;
}

void local_unref(bm_object *object) {
    if (atomic_fetch_sub(&object->references, 1) != 1)
        return;
    if (object->local.destroy)
        object->local.destroy(object->local.userdata);
    connection_unref(object->connection);
    free(object);
}

void bm_object_on_dump(bm_object *object, bm_dump_handler *handler) {
    if (object && object->is_local)
        object->local.dump = handler;
}

void bm_object_on_shell_command(bm_object *object, bm_shell_handler *handler) {
    if (object && object->is_local)
        object->local.shell = handler;
}

void bm_object_on_destroy(bm_object *object, bm_destroy_handler *handler) {
    if (object && object->is_local)
        object->local.destroy = handler;
}

void bm_object_set_stability(bm_object *object, bm_stability stability) {
    if (object && object->is_local)
        object->stability = (Stability)stability;
}

void local_hold(bm_object *object) {
    bm_connection *connection = object->connection;
    pthread_mutex_lock(&connection->lock);
    if (object->local.holds++ == 0)
        list_append(&connection->exported, &bm_object_ref(object)->local.exported);
    pthread_mutex_unlock(&connection->lock);
}

void local_release(bm_object *object) {
    bm_connection *connection = object->connection;
    pthread_mutex_lock(&connection->lock);
    const bool last = --object->local.holds == 0;
    if (last)
        list_unlink(&object->local.exported);
    pthread_mutex_unlock(&connection->lock);
    if (last)
        local_unref(object);
}

void local_release_all(bm_connection *connection) {
    connection->context_object = NULL;
    bm_object *object;
    while ((object = LIST_POP(&connection->exported, bm_object, local.exported)))
        local_unref(object);
}

int object_become_context_manager(bm_object *object) {
    if (!object || !object->is_local)
        return BM_BAD_VALUE;
    struct flat_binder_object flat = object_flatten(object);
    connection_register_thread();
    const int r = device_ioctl(&object->connection->device, BINDER_SET_CONTEXT_MGR_EXT, &flat);
    if (r < 0)
        return r;
    /* The driver announces no counts for this node, and keeps it to the end. */
    local_hold(object);
    object->connection->context_object = object;
    return 0;
}
