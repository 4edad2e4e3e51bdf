#include "client/ipc/interrupter.h"
#include "base/clock.h"
#include "base/thread.h"
#include <linux/futex.h>
#include <string.h>

enum {
    STACK_SIZE = 256 << 10
};

/* A flush can miss a thread that is only about to wait. */
static const uint64_t flush_interval = NS_PER_MS;

/* All interrupters sleep on this word, since a cancellation belongs to no connection. */
static _Atomic uint32_t wake_count;

void interrupter_wake_all(void) {
    const int saved = errno;
    wake_count++;
    syscall(SYS_futex, &wake_count, FUTEX_WAKE_PRIVATE, INT_MAX);
    errno = saved;
}

static void sleep_unless_woken(uint32_t seen, uint64_t wake_at) {
    const int ms = clock_timeout_ms(wake_at, clock_now());
    const struct timespec delay = timespec_of((uint64_t)MAX(ms, 0) * NS_PER_MS);
    syscall(SYS_futex, &wake_count, FUTEX_WAIT_PRIVATE, seen, ms < 0 ? NULL : &delay);
}

/* Sets `wake_at`, and returns whether any limit is reached. */
static bool review(Interrupter *interrupter) {
    interrupter->wake_at = UINT64_MAX;
    LIST_FOR_EACH (reading, &interrupter->reads, LimitedRead, entry) {
        if (limit_is_reached(reading->limit)) {
            interrupter->wake_at = clock_now() + flush_interval;
            return true;
        }
        if (reading->limit->deadline != 0)
            interrupter->wake_at = MIN(interrupter->wake_at, reading->limit->deadline);
    }
    return false;
}

static void *run(void *argument) {
    Interrupter *interrupter = argument;
    pthread_setname_np(pthread_self(), "binder-deadline");
    for (;;) {
        const uint32_t seen = wake_count;
        pthread_mutex_lock(&interrupter->lock);
        const bool is_running = interrupter->is_running;
        const bool is_due = review(interrupter);
        const uint64_t wake_at = interrupter->wake_at;
        pthread_mutex_unlock(&interrupter->lock);
        if (!is_running)
            return NULL;
        if (is_due)
            device_flush(interrupter->device);
        sleep_unless_woken(seen, wake_at);
    }
}

void interrupter_init(Interrupter *interrupter, Device *device) {
    *interrupter = (Interrupter){.device = device, .wake_at = UINT64_MAX};
    pthread_mutex_init(&interrupter->lock, NULL);
    list_init(&interrupter->reads);
}

void interrupter_deinit(Interrupter *interrupter) {
    pthread_mutex_lock(&interrupter->lock);
    const bool was_running = interrupter->is_running;
    interrupter->is_running = false;
    pthread_mutex_unlock(&interrupter->lock);
    if (was_running) {
        interrupter_wake_all();
        pthread_join(interrupter->thread, NULL);
    }
    pthread_mutex_destroy(&interrupter->lock);
}

int interrupter_start(Interrupter *interrupter) {
    pthread_mutex_lock(&interrupter->lock);
    const int r = interrupter->is_running
                      ? 0
                      : thread_start(&interrupter->thread, STACK_SIZE, run, interrupter);
    interrupter->is_running = r == 0;
    pthread_mutex_unlock(&interrupter->lock);
    return r < 0 ? error_set(r, "cannot start a thread: %s", strerror(-r)) : 0;
}

void interrupter_add(Interrupter *interrupter, LimitedRead *reading) {
    const WaitLimit *limit = reading->limit;
    pthread_mutex_lock(&interrupter->lock);
    list_append(&interrupter->reads, &reading->entry);
    const bool is_earliest = limit->deadline != 0 && limit->deadline < interrupter->wake_at;
    if (is_earliest)
        interrupter->wake_at = limit->deadline;
    pthread_mutex_unlock(&interrupter->lock);
    if (is_earliest || bm_is_cancelled(limit->cancellation))
        interrupter_wake_all();
}

void interrupter_remove(Interrupter *interrupter, LimitedRead *reading) {
    pthread_mutex_lock(&interrupter->lock);
    list_unlink(&reading->entry);
    pthread_mutex_unlock(&interrupter->lock);
}
