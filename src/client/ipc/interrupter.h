/*
 * A binder read has no timeout, but on both drivers a flush makes it return. So a connection whose
 * threads wait with a limit gets one more thread, which flushes the device when a limit is reached.
 * The waiting itself stays as fast as it was, and a signal handler need only wake this thread.
 */
#pragma once

#include "base/list.h"
#include "client/ipc/deadline.h"
#include <pthread.h>

typedef struct Interrupter {
    Device *device;
    pthread_mutex_t lock; /* guards the rest */
    List reads;
    uint64_t wake_at;
    bool is_running;
    pthread_t thread;
} Interrupter;

/* One thread's stay in the driver. */
typedef struct LimitedRead {
    List entry;
    const WaitLimit *limit;
} LimitedRead;

void interrupter_init(Interrupter *interrupter, Device *device);
void interrupter_deinit(Interrupter *interrupter);

/* Starts the thread unless it runs. Returns a status, recorded with error_set. */
int interrupter_start(Interrupter *interrupter);
/* Between these two, the device is flushed again and again once the limit is reached. */
void interrupter_add(Interrupter *interrupter, LimitedRead *reading);
void interrupter_remove(Interrupter *interrupter, LimitedRead *reading);

/* Has every connection's limits looked at. It is async-signal-safe. */
void interrupter_wake_all(void);
