/*
 * The inside of a connection. It has three stages: connected; disconnected, while replies that
 * point into the receive map are still unfreed; and closed, while objects still point here.
 */
#pragma once

#include "base/list.h"
#include "client/ipc/interrupter.h"
#include <pthread.h>
#include <stdatomic.h>

typedef enum Serving {
    SERVING_NOT_YET,
    SERVING_BY_POOL,
    SERVING_BY_POLL,
} Serving;

struct bm_connection {
    /* Fixed before other threads come. */
    DeviceAddress address;
    Device device;
    FlatForm form;
    bool dialect_is_chosen;
    /* May be NULL. It gets each served call that has objects. True: it has freed the buffer. */
    bool (*frees_request)(const bm_parcel *request);
    bool inherited; /* this is the copy in a child of fork */
    bool refuses_fds_in_replies;

    atomic_uint references; /* objects and parcels, and one for all the users */
    atomic_uint users;      /* of the device: the owner, and each reply */
    ManagerCache manager;
    atomic_int timeout_ms; /* for each call */
    Interrupter interrupter;
    _Atomic Serving serving;
    atomic_bool stopping;
    atomic_bool disconnected;
    atomic_int unconfirmed_clears; /* of death requests: the driver's answer is still unread */
    /* A reply's buffer, whose BC_FREE_BUFFER saves a system call by going with the next call. */
    _Atomic binder_uintptr_t spent_buffer;
    bm_object *_Atomic context_object; /* if this connection has handle 0 */

    List link; /* under the lock of the list of open connections */

    /* Guards the rest. No handler runs, and nothing waits for another process, while it is held. */
    pthread_mutex_t lock;
    bool closed;
    Buffer threads; /* of pthread_t */
    Buffer proxies; /* of bm_object *, by handle */
    List exported;  /* the local objects that the driver holds */
    uint32_t death_serial;
};

/* Both accept NULL. */
bm_connection *connection_ref(bm_connection *connection);
void connection_unref(bm_connection *connection);

/* Keeps the device open. Only one who is already using it may add a use. */
void connection_use(bm_connection *connection);
void connection_end_use(bm_connection *connection);

/* Has the drivers told when the calling thread ends. */
void connection_register_thread(void);

/* The level of an object that states none. */
Stability connection_stability(const bm_connection *connection);
