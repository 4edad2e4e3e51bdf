#include "client/ipc/deadline.h"
#include "base/clock.h"
#include "client/ipc/connection.h"

struct bm_cancellation {
    atomic_bool is_cancelled;
};

_Thread_local ThreadState thread_state;

static void set_timeout(WaitLimit *limit, int timeout_ms) {
    limit->timeout_ms = timeout_ms;
    limit->deadline = timeout_ms < 0 ? 0 : clock_now() + (uint64_t)timeout_ms * NS_PER_MS;
}

void bm_set_timeout(bm_connection *connection, int timeout_ms) {
    connection->timeout_ms = timeout_ms;
}

void bm_set_deadline(int timeout_ms) {
    set_timeout(&thread_state.limit, timeout_ms);
}

bm_cancellation *bm_cancellation_new(void) {
    return calloc(1, sizeof(bm_cancellation));
}

void bm_cancellation_free(bm_cancellation *cancellation) {
    if (thread_state.limit.cancellation == cancellation)
        thread_state.limit.cancellation = NULL;
    free(cancellation);
}

bm_cancellation *bm_use_cancellation(bm_cancellation *cancellation) {
    bm_cancellation *previous = thread_state.limit.cancellation;
    thread_state.limit.cancellation = cancellation;
    return previous;
}

void bm_cancel(bm_cancellation *cancellation) {
    if (!cancellation)
        return;
    cancellation->is_cancelled = true;
    interrupter_wake_all();
}

void bm_cancellation_reset(bm_cancellation *cancellation) {
    if (cancellation)
        cancellation->is_cancelled = false;
}

bool bm_is_cancelled(const bm_cancellation *cancellation) {
    return cancellation && cancellation->is_cancelled;
}

WaitLimit limit_for_call(const bm_connection *connection) {
    WaitLimit limit = thread_state.limit;
    if (limit.deadline == 0)
        set_timeout(&limit, connection->timeout_ms);
    return limit;
}

bool limit_is_reached(const WaitLimit *limit) {
    return bm_is_cancelled(limit->cancellation) ||
           (limit->deadline != 0 && clock_now() >= limit->deadline);
}

int limit_check(const WaitLimit *limit) {
    if (bm_is_cancelled(limit->cancellation))
        return error_set(BM_CANCELLED, "cancelled by bm_cancel");
    if (limit->deadline == 0 || clock_now() < limit->deadline)
        return 0;
    return error_set(BM_TIMED_OUT, "no answer within %d ms", limit->timeout_ms);
}
