/*
 * Giving up on a call: after a time, or when another thread or a signal handler says so. This
 * covers every call that waits for a reply, generated ones and look-ups too. The service may still
 * carry the call out. Its reply is dropped, and the connection and the object stay usable.
 */
#pragma once

#include <bindermesh/types.h>

/* A flag that ends the waiting of the threads that use it. */
typedef struct bm_cancellation bm_cancellation;

/* Each call on this connection gives BM_TIMED_OUT after so long. The default is BM_WAIT_FOREVER. */
BM_API void bm_set_timeout(bm_connection *connection, int timeout_ms);

/*
 * All the calling thread's calls must end within this time from now, in place of their connection's
 * timeout. Later ones give BM_TIMED_OUT without being sent. BM_WAIT_FOREVER lifts the deadline, and
 * so does returning from the handler that set it.
 */
BM_API void bm_set_deadline(int timeout_ms);

/* NULL: no memory. Free it once no thread uses it; NULL is ignored. */
BM_API bm_cancellation *bm_cancellation_new(void);
BM_API void bm_cancellation_free(bm_cancellation *cancellation);

/* The calling thread heeds this one from now on, or none if it is NULL. Returns the one before. */
BM_API bm_cancellation *bm_use_cancellation(bm_cancellation *cancellation);

/*
 * In the threads that use it, calls give BM_CANCELLED until it is reset, and so does bm_serve,
 * which stops as by bm_stop. Any thread or signal handler may call these three.
 */
BM_API void bm_cancel(bm_cancellation *cancellation);
BM_API void bm_cancellation_reset(bm_cancellation *cancellation);
BM_API bool bm_is_cancelled(const bm_cancellation *cancellation);
