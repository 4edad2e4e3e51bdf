/* When a thread stops waiting for a reply or for work. */
#pragma once

#include "client/ipc/internal.h"

/* All zeros is no limit. */
typedef struct WaitLimit {
    uint64_t deadline;
    int timeout_ms; /* that led to the deadline */
    bm_cancellation *cancellation;
} WaitLimit;

/* What the program has set for the calling thread, and what the library knows of that thread. */
typedef struct ThreadState {
    WaitLimit limit;
    bool serves; /* it is in a handler, or the driver knows it as a binder thread */
} ThreadState;

extern _Thread_local ThreadState thread_state;

static inline bool limit_is_set(const WaitLimit *limit) {
    return limit->deadline != 0 || limit->cancellation;
}

/* The calling thread's limit for a call that starts now. */
WaitLimit limit_for_call(const bm_connection *connection);
bool limit_is_reached(const WaitLimit *limit);
/* 0, or else BM_CANCELLED or BM_TIMED_OUT, recorded with error_set. */
int limit_check(const WaitLimit *limit);
