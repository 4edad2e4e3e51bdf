#include "client/ipc/object.h"

bm_object *bm_object_ref(bm_object *object) {
    if (object)
        atomic_fetch_add_explicit(&object->references, 1, memory_order_relaxed);
    return object;
}

void bm_object_unref(bm_object *object) {
    if (!object)
        return;
    if (object->is_local)
        local_unref(object);
    else
        proxy_unref(object);
}

bm_connection *bm_object_connection(const bm_object *object) {
    return object->connection;
}

bm_stability bm_object_stability(const bm_object *object) {
    const Stability stated = object->stability;
    return (bm_stability)(stated == STABILITY_NONE ? connection_stability(object->connection)
                                                   : stated);
}

bool bm_object_is_local(const bm_object *object) {
    return object->is_local;
}

void *bm_object_userdata(const bm_object *object) {
    return object->is_local ? object->local.userdata : NULL;
}

bm_object *bm_context_object(bm_connection *connection) {
    bm_object *own = connection->context_object;
    return own ? bm_object_ref(own) : proxy_get(connection, 0);
}

struct flat_binder_object object_flatten(const bm_object *object) {
    struct flat_binder_object flat = {.hdr.type = BINDER_TYPE_BINDER};
    if (object && object->is_local) {
        flat.flags = object->local.node_flags;
        flat.binder = (uintptr_t)object;
        flat.cookie = (uintptr_t)object;
    } else if (object) {
        flat.hdr.type = BINDER_TYPE_HANDLE;
        flat.handle = object->proxy.handle;
    }
    return flat;
}
