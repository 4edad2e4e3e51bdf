/* The inside of an object: local-object.c has the local ones, proxy.c the proxies. */
#pragma once

#include "client/ipc/connection.h"

typedef struct Local {
    /* Fixed before the object is first sent. */
    const char *interface;
    unsigned flags;
    uint32_t node_flags;
    void *userdata;
    bm_handler *handler;
    bm_dump_handler *dump;
    bm_shell_handler *shell;
    bm_destroy_handler *destroy;
    const bm_interface *methods; /* with `handlers`, for an object of bm_interface_new */
    const void *handlers;

    /* Under the connection's lock. The driver's holds share one reference. */
    unsigned holds;
    List exported;
} Local;

typedef struct Proxy {
    uint32_t handle;
    atomic_bool was_found_dead; /* by a call */

    /* Under the connection's lock. */
    binder_uintptr_t death_cookie; /* 0 while the driver has no request */
    List death_links;
} Proxy;

struct bm_object {
    bm_connection *connection;
    atomic_uint references;      /* a proxy's last one goes under the connection's lock */
    _Atomic Stability stability; /* STABILITY_NONE until one is stated */
    bool is_local;
    union {
        Local local;
        Proxy proxy;
    };
};

struct flat_binder_object object_flatten(const bm_object *object);

/* A local object's address is both its pointer and its cookie. */
static inline bm_object *local_of_cookie(binder_uintptr_t cookie) {
    return (bm_object *)(uintptr_t)cookie;
}

void local_unref(bm_object *object);
/* The driver has taken or dropped a weak or strong count. */
void local_hold(bm_object *object);
void local_release(bm_object *object);
/* The device is closed, and holds nothing any more. */
void local_release_all(bm_connection *connection);

/* A new reference, or NULL without memory. Something else must hold the handle meanwhile. */
bm_object *proxy_get(bm_connection *connection, uint32_t handle);
void proxy_unref(bm_object *object);
void proxy_announce_death(bm_connection *connection, binder_uintptr_t cookie);
