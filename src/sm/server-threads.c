#include "sm/server-threads.h"
#include "base/clock.h"
#include "base/macros.h"
#include "base/thread.h"
#include <errno.h>
#include <sys/eventfd.h>

enum {
    MAX_THREADS = 1024,
    MAX_AWAY = MAX_THREADS / 4, /* so that services that hang leave threads for look-ups */
    STACK_SIZE = 512 << 10,
};

static _Thread_local bool is_away;

static bool is_leader(const ServerThreads *threads) {
    return threads->has_leader && pthread_equal(threads->leader, pthread_self());
}

/* What this thread has done may end a wait, or give the leader something to do. */
static void announce_progress(ServerThreads *threads) {
    pthread_cond_broadcast(&threads->progress);
    if (!is_leader(threads))
        eventfd_write(threads->wake_fd, 1);
}

/* The caller counts as spare. */
static void take_turns(ServerThreads *threads) {
    while (!threads->has_ended) {
        if (threads->has_leader) {
            pthread_cond_wait(&threads->vacancy, &threads->lock);
            continue;
        }
        threads->n_spare--;
        threads->leader = pthread_self();
        threads->has_leader = true;
        while (is_leader(threads) && !threads->has_ended) {
            const bool goes_on = threads->turn(threads);
            threads->has_ended |= !goes_on;
            announce_progress(threads);
        }
        threads->n_spare++;
    }
    pthread_cond_broadcast(&threads->vacancy);
    pthread_cond_signal(&threads->ending);
}

static void *run_thread(void *argument) {
    ServerThreads *threads = argument;
    pthread_mutex_lock(&threads->lock);
    take_turns(threads);
    pthread_mutex_unlock(&threads->lock);
    return NULL;
}

static bool add_spare(ServerThreads *threads) {
    pthread_t thread;
    if (threads->started.size == MAX_THREADS * sizeof thread ||
        buffer_reserve(&threads->started, sizeof thread) < 0 ||
        thread_start(&thread, STACK_SIZE, run_thread, threads) < 0)
        return false;
    threads->n_spare++;
    return buffer_append(&threads->started, &thread, sizeof thread) == 0;
}

/* Sees to it that another thread runs the loop. */
static bool step_aside(ServerThreads *threads) {
    if (threads->has_ended)
        return false;
    if (!is_leader(threads))
        return true;
    if (threads->n_spare == 0 && !add_spare(threads))
        return false;
    threads->has_leader = false;
    pthread_cond_signal(&threads->vacancy);
    return true;
}

bool server_threads_wait(ServerThreads *threads, uint64_t deadline) {
    if (!step_aside(threads))
        return false;
    const struct timespec limit = timespec_of(deadline);
    threads->n_waiting++;
    pthread_cond_timedwait(&threads->progress, &threads->lock, &limit);
    /* The call stays unanswered, so that its caller repeats it to the next servicemanager. */
    while (threads->has_ended)
        pthread_cond_wait(&threads->progress, &threads->lock);
    threads->n_waiting--;
    return true;
}

bool server_threads_leave(ServerThreads *threads) {
    if (threads->n_away == MAX_AWAY || !step_aside(threads))
        return false;
    threads->n_away++;
    is_away = true;
    pthread_mutex_unlock(&threads->lock);
    return true;
}

void server_threads_return(ServerThreads *threads) {
    pthread_mutex_lock(&threads->lock);
    is_away = false;
    threads->n_away--;
}

bool server_thread_is_away(void) {
    return is_away;
}

int server_threads_poll(ServerThreads *threads, struct pollfd *fds, size_t count, int timeout_ms) {
    fds[0] = (struct pollfd){.fd = threads->wake_fd, .events = POLLIN};
    pthread_cond_broadcast(&threads->progress);
    pthread_mutex_unlock(&threads->lock);
    const int r = poll(fds, count, timeout_ms) < 0 ? -errno : 0;
    pthread_mutex_lock(&threads->lock);
    eventfd_t wakes;
    if (fds[0].revents)
        eventfd_read(threads->wake_fd, &wakes);
    return r;
}

int server_threads_run(ServerThreads *threads, ServerTurn *turn) {
    AUTO_CLOSE int wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (wake_fd < 0)
        return -errno;
    *threads = (ServerThreads){.turn = turn,
                               .wake_fd = wake_fd,
                               .lock = PTHREAD_MUTEX_INITIALIZER,
                               .vacancy = PTHREAD_COND_INITIALIZER,
                               .ending = PTHREAD_COND_INITIALIZER};
    condition_init_monotonic(&threads->progress);

    pthread_mutex_lock(&threads->lock);
    if (!add_spare(threads))
        return -EAGAIN;
    /* This thread serves nothing, so that no call that hangs can keep the process from ending. */
    while (!threads->has_ended)
        pthread_cond_wait(&threads->ending, &threads->lock);
    if (threads->n_away > 0 || threads->n_waiting > 0)
        return -EBUSY;
    pthread_mutex_unlock(&threads->lock);
    for (size_t i = 0; i < threads->started.size / sizeof(pthread_t); i++)
        pthread_join(((const pthread_t *)threads->started.data)[i], NULL);
    buffer_deinit(&threads->started);
    return 0;
}
