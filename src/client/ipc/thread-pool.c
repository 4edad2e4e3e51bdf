#include "client/ipc/thread-pool.h"
#include "base/thread.h"
#include "client/ipc/conversation.h"
#include <string.h>

enum {
    DISPATCH_BATCH = 64 /* so that a busy connection cannot starve the rest of an event loop */
};

static int serve_until_stopped(bm_connection *connection, uint32_t enter_command) {
    Conversation conversation;
    conversation_begin(&conversation, connection);
    conversation_put(&conversation, enter_command, NULL);
    /* A deadline is for calls, and would soon fail all those that handlers make. */
    const ThreadState before = thread_state;
    const WaitLimit limit = {.cancellation = before.limit.cancellation};
    thread_state = (ThreadState){.limit = limit, .serves = true};
    conversation.limit = limit.cancellation ? &limit : NULL;
    /* No ioctl lies between this check and the wait, so none can use up bm_stop's flush. */
    int r = 0;
    while (r == 0 && !connection->stopping)
        r = bm_is_cancelled(limit.cancellation) ? BM_CANCELLED
                                                : conversation_serve(&conversation, true);
    if (r == BM_CANCELLED)
        bm_stop(connection);
    conversation_put(&conversation, BC_EXIT_LOOPER, NULL);
    conversation_end(&conversation);
    conversation_drain(connection, true);
    thread_state = before;
    return r;
}

static void *run_first_thread(void *connection) {
    serve_until_stopped(connection, BC_ENTER_LOOPER);
    return NULL;
}

static void *run_requested_thread(void *connection) {
    serve_until_stopped(connection, BC_REGISTER_LOOPER);
    return NULL;
}

static int start_thread(bm_connection *connection, void *(*run)(void *)) {
    pthread_t thread;
    pthread_mutex_lock(&connection->lock);
    int r = 0;
    /* Once it is stopping, pool_join may have taken the list for good. */
    if (!connection->stopping) {
        r = buffer_reserve(&connection->threads, sizeof thread);
        if (r == 0)
            r = thread_start(&thread, 0, run, connection);
        if (r == 0)
            r = buffer_append(&connection->threads, &thread, sizeof thread);
    }
    pthread_mutex_unlock(&connection->lock);
    return r;
}

void pool_grow(bm_connection *connection) {
    /* If it fails, the threads that there are go on serving. */
    start_thread(connection, run_requested_thread);
}

void pool_join(bm_connection *connection) {
    bm_stop(connection);
    pthread_mutex_lock(&connection->lock);
    Buffer threads = connection->threads;
    connection->threads = (Buffer){0};
    pthread_mutex_unlock(&connection->lock);

    for (size_t i = 0; i < threads.size / sizeof(pthread_t); i++)
        pthread_join(((const pthread_t *)threads.data)[i], NULL);
    buffer_deinit(&threads);
}

static int choose_serving(bm_connection *connection, Serving serving) {
    if (connection->disconnected)
        return error_set(-ENOTCONN, "the connection is closed, or is the parent process's");
    Serving present = SERVING_NOT_YET;
    if (atomic_compare_exchange_strong(&connection->serving, &present, serving) ||
        present == serving)
        return 0;
    return error_set(-EBUSY, "a connection has threads or an event loop, not both");
}

static int explain(int r) {
    if (r == BM_CANCELLED)
        return error_set(r, "cancelled by bm_cancel");
    if (r == -ECONNREFUSED)
        return error_set(r, "the node has stopped");
    return r < 0 ? error_set(r, "the driver failed: %s", strerror(-r)) : 0;
}

static int prepare_pool(bm_connection *connection, unsigned max_threads) {
    if (max_threads == 0)
        return error_set(BM_BAD_VALUE, "a pool needs at least one thread");
    const int r = choose_serving(connection, SERVING_BY_POOL);
    if (r < 0)
        return r;
    uint32_t more = max_threads - 1;
    connection_register_thread();
    return explain(device_ioctl(&connection->device, BINDER_SET_MAX_THREADS, &more));
}

int bm_serve(bm_connection *connection, unsigned max_threads) {
    int r = prepare_pool(connection, max_threads);
    if (r == 0 && thread_state.limit.cancellation)
        r = interrupter_start(&connection->interrupter);
    return r < 0 ? r : explain(serve_until_stopped(connection, BC_ENTER_LOOPER));
}

int bm_start_threads(bm_connection *connection, unsigned max_threads) {
    int r = prepare_pool(connection, max_threads);
    if (r < 0)
        return r;
    r = start_thread(connection, run_first_thread);
    return r < 0 ? error_set(r, "cannot start a thread: %s", strerror(-r)) : 0;
}

void bm_stop(bm_connection *connection) {
    /* The lock makes a server that has seen the flag wait for the flush before it can close. */
    pthread_mutex_lock(&connection->lock);
    if (!atomic_exchange(&connection->stopping, true) && !connection->closed)
        device_stop(&connection->device);
    pthread_mutex_unlock(&connection->lock);
}

static int begin_polling(bm_connection *connection, int (*get_fd)(Device *)) {
    const int r = choose_serving(connection, SERVING_BY_POLL);
    if (r < 0)
        return r;
    thread_state.serves = true;
    conversation_send(connection, BC_ENTER_LOOPER, NULL);
    const int fd = get_fd(&connection->device);
    return fd < 0 ? explain(fd) : fd;
}

int connection_poll_fd(bm_connection *connection) {
    return begin_polling(connection, device_poll_fd);
}

int bm_fd(bm_connection *connection) {
    return begin_polling(connection, device_event_fd);
}

int bm_dispatch(bm_connection *connection) {
    if (connection->serving != SERVING_BY_POLL || connection->disconnected) {
        const int fd = connection_poll_fd(connection);
        if (fd < 0)
            return fd;
    }
    Conversation conversation;
    conversation_begin(&conversation, connection);
    int r = 0;
    for (int i = 0; r == 0 && i < DISPATCH_BATCH && !connection->stopping; i++)
        r = conversation_serve(&conversation, false);
    conversation_end(&conversation);
    if (connection->stopping)
        conversation_drain(connection, true);
    return r == -EAGAIN ? 0 : explain(r);
}
