/*
 * The endpoint's lock, and how threads wait.
 *
 * A waiter spins on the links while that pays, and then sleeps. One caller and one looper sleep at
 * a slot, on the doorbells themselves, so the usual message costs one wake-up; the others sleep on
 * futexes. A doorbell wakes only the first slot that has a sleeper (EPOLLEXCLUSIVE), and the
 * background thread is always at the last. Whoever wakes reads the links, so the choice is only
 * about speed.
 */
#pragma once

#include "driver/endpoint/core.h"
#include "driver/endpoint/waiting/cancellation.h"

/* Lives on the waiting thread's stack. All zeros is a fresh one. */
struct Waiter {
    _Atomic uint32_t signalled;
    bool on_futex;
    SleepSlot *slot;
};

int wait_init(Endpoint *endpoint);
/* Needs the lock to be free. */
void wait_stop_background(Endpoint *endpoint);
void wait_deinit(Endpoint *endpoint);
int wait_start_background(Endpoint *endpoint);

/* `peer` is what a wake-up will name: a process id, or 0 for the broker. */
int wait_add_link(Endpoint *endpoint, Link *link, uint64_t peer);
/*
 * The link ends at once, but its descriptor is closed a little later: a program that counts its
 * descriptors around a call must not see one vanish because some other process has just ended.
 */
void wait_close_link(Endpoint *endpoint, Link *link);

bool wait_owns_fd(const Endpoint *endpoint, int fd);

static inline void endpoint_lock(Endpoint *endpoint) {
    pthread_mutex_lock(&endpoint->lock);
}

/* Also tells the peers how to treat us now, and wakes whom the last changes concern. */
void endpoint_unlock(Endpoint *endpoint);
/* For a program's thread; see cancellation.h. */
static inline int endpoint_enter(Endpoint *endpoint) {
    const int cancel_state = cancel_disable();
    endpoint_lock(endpoint);
    return cancel_state;
}

static inline void endpoint_leave(Endpoint *endpoint, int cancel_state) {
    endpoint_unlock(endpoint);
    cancel_restore(&cancel_state);
}

/* As endpoint_unlock, for a thread that goes on to sleep somewhere else. */
void endpoint_unlock_to_sleep(Endpoint *endpoint);

/* Spares the peers a doorbell, if this thread is about to spin for a reply anyway. */
void wait_expect_reply(Endpoint *endpoint);

/* Waits until signalled. Only WAIT_BROKER cannot end with -EINTR. */
int wait_for_signal(Endpoint *endpoint, Waiter *waiter, WaitKind kind);
/* Waits only for as long as spinning pays. */
void wait_briefly(Endpoint *endpoint, Waiter *waiter, WaitKind kind);
void wait_signal(Endpoint *endpoint, Waiter *waiter);
/* Whether an idle looper is asleep and had better stay so for now; see wake-throttle.h. */
bool wait_spares_sleeper(Endpoint *endpoint, const Waiter *waiter);

/* Handles what the first slot has collected, for a driven endpoint. */
void wait_collect(Endpoint *endpoint);
/* Has wait_do_housekeeping run in a second. */
void wait_plan_housekeeping(Endpoint *endpoint);
/* Has the pages of this link's ring given back once it is idle. */
void wait_plan_trim(Endpoint *endpoint, const Link *link);
void wait_do_housekeeping(Endpoint *endpoint, uint64_t now);
