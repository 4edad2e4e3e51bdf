/*
 * The kernel finishes what it does for a thread, whether or not that is being cancelled. Our work
 * has cancellation points, and a thread that ended at one would take a lock or a count with it.
 */
#pragma once

#include "base/macros.h"
#include <pthread.h>

static inline int cancel_disable(void) {
    int state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state);
    return state;
}

static inline void cancel_restore(const int *state) {
    pthread_setcancelstate(*state, NULL);
}

/* Until the end of the block. */
#define DEFER_CANCELLATION CLEANUP(cancel_restore) UNUSED const int cancel_state = cancel_disable()
