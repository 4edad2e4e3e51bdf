/* Passes the calls of handle 0 to the current servicemanager, and holds them while there is none.
 */
#pragma once

#include "client/ipc/internal.h"
#include <pthread.h>

enum {
    /* More than a manager keeps waiting, so that those calls cannot shut out the others. */
    RELAY_MAX_CALLS = 2048
};

typedef struct RelayTarget {
    bm_object *receiver;
    bm_object *self; /* callers get handle 0 in its place */
} RelayTarget;

typedef struct Relay {
    bm_object *context_object;
    atomic_uint n_calls;
    atomic_size_t n_bytes; /* of the receive map, in those calls */
    pthread_mutex_t lock;  /* guards `target` */
    pthread_cond_t replaced;
    RelayTarget target; /* the latest, which may be dead; all NULL before the first */
} Relay;

void relay_init(Relay *relay, bm_object *context_object);
void relay_set_target(Relay *relay, RelayTarget target);

/* Answers a two-way call, as a raw object's handler does. It may wait. */
int relay_call(Relay *relay, uint32_t code, const bm_parcel *request, bm_parcel *reply);
