/*
 * Connecting to a node, and lending threads to incoming calls and death notices. A connection is
 * served either by a pool (bm_serve, bm_start_threads) or by an event loop (bm_fd, bm_dispatch).
 * A program that only makes calls needs neither. A child of fork must make its own connections.
 */
#pragma once

#include <bindermesh/types.h>

typedef enum bm_domain {
    BM_DOMAIN_BINDER,
    BM_DOMAIN_HWBINDER,
    BM_DOMAIN_VNDBINDER
} bm_domain;

/* Connects to the node in $BINDERMESH_RUNTIME_DIR, else this user's, else the system's. */
BM_API int bm_connect(bm_connection **connection);

/* `where` is a node's runtime folder, a kernel device such as "/dev/binder", or NULL as above. */
BM_API int bm_connect_to(bm_connection **connection, const char *where, bm_domain domain);

/*
 * Stops and awaits the pool, and closes the device once no reply is left unfreed; this
 * connection's objects then die. Objects may still be released afterwards. Do not call it from a
 * handler, or while another thread of yours is in a call or in bm_serve. NULL is ignored.
 */
BM_API void bm_disconnect(bm_connection *connection);

/*
 * Chooses the Android release whose formats this connection writes, such as "9", "12" or "15b".
 * The default is $BINDERMESH_ANDROID, else 16. Call it before other threads use it.
 */
BM_API int bm_set_android(bm_connection *connection, const char *release);

/*
 * Serves on the calling thread, and on up to `max_threads` - 1 more that start when all are busy.
 * Returns 0 after bm_stop. While the node is down it sleeps, and afterwards the names are back.
 */
BM_API int bm_serve(bm_connection *connection, unsigned max_threads);

/* The same in the background. The library's threads block all asynchronous signals. */
BM_API int bm_start_threads(bm_connection *connection, unsigned max_threads);

/* Ends the serving for good. Any thread or handler may call it; a signal handler uses bm_cancel. */
BM_API void bm_stop(bm_connection *connection);

/*
 * Returns a descriptor that is readable while bm_dispatch has work, or a status. It stays the
 * connection's. Get it, poll it (level-triggered) and dispatch on one and the same thread.
 */
BM_API int bm_fd(bm_connection *connection);

/* Handles a bounded batch of what has arrived, without waiting. */
BM_API int bm_dispatch(bm_connection *connection);
