/*
 * Giving up on a call, either after a time limit or when another thread or a signal handler cancels
 * the call. This works for every call that waits for a reply, including look-ups and calls through
 * code from bindermesh-aidl.
 *
 * The service is not told that you gave up, and may still carry the call out. The library drops the
 * late reply, and you can go on using the connection and the object.
 */
#pragma once

#include <bindermesh/types.h>

/* A flag that you can set to make other threads stop waiting for their replies. */
typedef struct bm_cancellation bm_cancellation;

/*
 * Makes each call on this connection fail with BM_TIMED_OUT if its reply takes longer than
 * `timeout_ms`. The default is BM_WAIT_FOREVER.
 */
BM_API void bm_set_timeout(bm_connection *connection, int timeout_ms);

/*
 * Sets a deadline, `timeout_ms` from now, for all calls that this thread makes. The deadline
 * replaces the connection's timeout. Once it has passed, calls fail with BM_TIMED_OUT without being
 * sent. To remove the deadline, pass BM_WAIT_FOREVER. A deadline that a handler sets is removed
 * when the handler returns.
 */
BM_API void bm_set_deadline(int timeout_ms);

/* Makes a cancellation, or returns NULL if there is no memory. */
BM_API bm_cancellation *bm_cancellation_new(void);

/* Frees a cancellation, which no other thread may still be using. NULL is ignored. */
BM_API void bm_cancellation_free(bm_cancellation *cancellation);

/*
 * Lets `cancellation` cancel the calls that this thread makes from now on. With NULL, nothing can
 * cancel them. Returns the cancellation that the thread used before.
 */
BM_API bm_cancellation *bm_use_cancellation(bm_cancellation *cancellation);

/*
 * bm_cancel sets the flag. In each thread that uses the cancellation, the current call and all
 * later calls then fail with BM_CANCELLED, until bm_cancellation_reset clears the flag. If such a
 * thread is in bm_serve, serving stops as after bm_stop, and bm_serve returns BM_CANCELLED. Any
 * thread or signal handler may call these three functions.
 */
BM_API void bm_cancel(bm_cancellation *cancellation);
BM_API void bm_cancellation_reset(bm_cancellation *cancellation);
BM_API bool bm_is_cancelled(const bm_cancellation *cancellation);
