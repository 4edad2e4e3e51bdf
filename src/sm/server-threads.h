/*
 * The manager is one event loop, and one lock guards all of it. But binder wants a reply from the
 * thread that got the call, so a request that has to wait keeps its thread, and another takes over
 * the loop. The one that runs the loop is the leader; the spare ones sleep.
 */
#pragma once

#include "base/buffer.h"
#include <poll.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

typedef struct ServerThreads ServerThreads;

/* One turn of the loop, with the lock held. It sleeps in server_threads_poll. False ends the loop.
 */
typedef bool ServerTurn(ServerThreads *threads);

struct ServerThreads {
    ServerTurn *turn;
    int wake_fd; /* readable when the leader should look at the manager's state again */
    pthread_mutex_t lock;
    pthread_cond_t vacancy;  /* there is no leader, or the loop has ended */
    pthread_cond_t progress; /* requests have been served */
    pthread_cond_t ending;
    pthread_t leader;
    bool has_leader;
    bool has_ended;
    size_t n_spare;
    size_t n_away;
    size_t n_waiting;
    Buffer started; /* of pthread_t */
};

/*
 * Runs the loop until it ends. Returns 0 once all other threads have ended too, or a negative
 * errno. After -EBUSY one of them is still away or waiting, and the process must exit without
 * freeing anything.
 */
int server_threads_run(ServerThreads *threads, ServerTurn *turn);

/* As poll, without the lock. It fills in the first entry itself. */
int server_threads_poll(ServerThreads *threads, struct pollfd *fds, size_t count, int timeout_ms);

/* Sleeps until other requests have been served, or until the deadline. False if it cannot. */
bool server_threads_wait(ServerThreads *threads, uint64_t deadline);

/* They surround a call that may block, and give up the lock for it. False: do not make it. */
bool server_threads_leave(ServerThreads *threads);
void server_threads_return(ServerThreads *threads);
/* Whether the calling thread is between those two. */
bool server_thread_is_away(void);
