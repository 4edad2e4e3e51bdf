/*
 * Connecting to a node, and serving the connection. To serve a connection is to give it threads on
 * which the library runs your handlers. Use either a thread pool (bm_serve, bm_start_threads) or
 * your own event loop (bm_fd, bm_dispatch); trying both fails with -EBUSY. A program that only
 * makes calls needs neither.
 *
 * A child of fork cannot use its parent's connections, and must make its own.
 */
#pragma once

#include <bindermesh/types.h>

/* The contexts, which are separate instances of binder. Each context has its own service names. */
typedef enum bm_domain {
    BM_DOMAIN_BINDER,
    BM_DOMAIN_HWBINDER,
    BM_DOMAIN_VNDBINDER
} bm_domain;

/*
 * Connects to the node whose runtime folder is $BINDERMESH_RUNTIME_DIR. If that variable is not
 * set, the function tries a node that this user started, then the node in /run/bindermesh, and last
 * the kernel's devices /dev/binderfs/binder and /dev/binder.
 */
BM_API int bm_connect(bm_connection **connection);

/*
 * Connects to a node and a context of your choice. `where` is a node's runtime folder, or NULL to
 * find the node as bm_connect does. `where` may also be a kernel device such as "/dev/binder",
 * which is then opened whatever `domain` says.
 */
BM_API int bm_connect_to(bm_connection **connection, const char *where, bm_domain domain);

/*
 * Stops the thread pool, waits for its threads to end, and closes the connection. Other processes
 * then see the connection's objects as dead. If you still hold replies, the connection closes when
 * you free the last one. You may call bm_object_unref after this function. NULL is ignored.
 *
 * Do not call this function from a handler, or while another of your threads is in a call or in
 * bm_serve.
 */
BM_API void bm_disconnect(bm_connection *connection);

/*
 * Makes the connection write requests in the format of one Android release, such as "9", "12" or
 * "15b". The default is $BINDERMESH_ANDROID, or 16 if that is not set. Call this function before
 * other threads use the connection.
 */
BM_API int bm_set_android(bm_connection *connection, const char *release);

/*
 * Serves incoming calls on the calling thread until bm_stop is called, and then returns 0. When all
 * serving threads are busy, the library starts another, up to `max_threads` in all. If a node on
 * the userspace driver stops, this function waits for the node to start again, and your services
 * then get their names back.
 */
BM_API int bm_serve(bm_connection *connection, unsigned max_threads);

/*
 * Serves as bm_serve does, but on background threads, and returns at once. The threads that the
 * library starts block all asynchronous signals.
 */
BM_API int bm_start_threads(bm_connection *connection, unsigned max_threads);

/*
 * Stops serving the connection, which cannot be served again. Any thread or handler may call this
 * function. A signal handler must use bm_cancel instead.
 */
BM_API void bm_stop(bm_connection *connection);

/*
 * Returns a file descriptor for your event loop, or a negative status. Poll the descriptor
 * level-triggered, and call bm_dispatch when it is readable. The same thread must call bm_fd, poll
 * and call bm_dispatch. Do not close the descriptor.
 */
BM_API int bm_fd(bm_connection *connection);

/*
 * Runs the handlers for calls and death notices that have arrived, and does not wait for more. It
 * handles a limited number each time, so that the rest of your event loop gets its turn.
 */
BM_API int bm_dispatch(bm_connection *connection);
