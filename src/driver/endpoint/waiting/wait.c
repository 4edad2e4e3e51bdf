#include "driver/endpoint/waiting/wait.h"
#include "base/clock.h"
#include "base/thread.h"
#include "driver/endpoint/broker-client/pending-release.h"
#include "driver/endpoint/link-reader.h"
#include "driver/endpoint/peers/root-proof.h"
#include "driver/endpoint/poll.h"
#include "driver/endpoint/threads/binder-thread.h"
#include <errno.h>
#include <linux/futex.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>

enum {
    EVENTS_AT_ONCE = 32,
    LOOKS_PER_SPIN = 16,
    BACKGROUND_STACK = 256 << 10,
};

#define OWN_WAKE_FD UINT64_MAX

static size_t slot_count(const Endpoint *endpoint) {
    return endpoint->driven ? 1 : SLEEP_SLOT_COUNT;
}

int wait_init(Endpoint *endpoint) {
    for (size_t i = 0; i < slot_count(endpoint); i++) {
        SleepSlot *slot = &endpoint->slots[i];
        slot->epoll = epoll_create1(EPOLL_CLOEXEC);
        if (slot->epoll < 0)
            return -errno;
        /* Edge-triggered, so that nobody need ever read it. */
        struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.u64 = OWN_WAKE_FD};
        slot->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
        if (slot->wake_fd < 0 || epoll_ctl(slot->epoll, EPOLL_CTL_ADD, slot->wake_fd, &event) < 0)
            return -errno;
    }
    return 0;
}

static void close_ended_sockets(Endpoint *endpoint) {
    while (endpoint->ended_count > 0)
        link_socket_close(&endpoint->ended_sockets[--endpoint->ended_count]);
}

void wait_deinit(Endpoint *endpoint) {
    close_ended_sockets(endpoint);
    for (size_t i = 0; i < SLEEP_SLOT_COUNT; i++) {
        fd_close(&endpoint->slots[i].epoll);
        fd_close(&endpoint->slots[i].wake_fd);
    }
}

static void unwatch(Endpoint *endpoint, const Link *link) {
    for (size_t i = 0; i < slot_count(endpoint); i++)
        epoll_ctl(endpoint->slots[i].epoll, EPOLL_CTL_DEL, link->socket, NULL);
}

int wait_add_link(Endpoint *endpoint, Link *link, uint64_t peer) {
    struct epoll_event event = {.events = EPOLLIN | EPOLLET | EPOLLEXCLUSIVE, .data.u64 = peer};
    int r = 0;
    for (size_t i = 0; i < slot_count(endpoint) && r == 0; i++)
        r = epoll_ctl(endpoint->slots[i].epoll, EPOLL_CTL_ADD, link->socket, &event) < 0 ? -errno
                                                                                         : 0;
    if (r == 0)
        r = inbox_add(&endpoint->inbox, link);
    if (r < 0)
        unwatch(endpoint, link);
    return r;
}

bool wait_owns_fd(const Endpoint *endpoint, int fd) {
    bool owned = fd == endpoint->level_fd;
    for (size_t i = 0; i < SLEEP_SLOT_COUNT; i++)
        owned |= fd == endpoint->slots[i].epoll || fd == endpoint->slots[i].wake_fd;
    for (size_t i = 0; i < endpoint->ended_count; i++)
        owned |= fd == endpoint->ended_sockets[i];
    for (size_t i = 0; i < endpoint->inbox.count; i++)
        owned |= fd == endpoint->inbox.slots[i].link->socket;
    return owned;
}

static void wake_now(Wake wake) {
    static const uint64_t one = 1;
    if (wake.futex)
        syscall(SYS_futex, wake.futex, FUTEX_WAKE_PRIVATE, 1);
    else
        syscall(SYS_write, wake.wake_fd, &one, sizeof one);
}

/* After unlocking if it can be: a thread woken sooner would only run into the lock. */
static void wake_soon(Endpoint *endpoint, Wake wake) {
    if (endpoint->wake_count < DEFERRED_WAKES)
        endpoint->wakes[endpoint->wake_count++] = wake;
    else
        wake_now(wake);
}

void wait_signal(Endpoint *endpoint, Waiter *waiter) {
    if (atomic_load_explicit(&waiter->signalled, memory_order_relaxed))
        return;
    atomic_store_explicit(&waiter->signalled, 1, memory_order_relaxed);
    if (waiter->on_futex)
        wake_soon(endpoint, (Wake){.futex = &waiter->signalled});
    else if (waiter->slot)
        wake_soon(endpoint, (Wake){.wake_fd = waiter->slot->wake_fd});
}

bool wait_spares_sleeper(Endpoint *endpoint, const Waiter *waiter) {
    const bool review_is_planned = endpoint->throttle.review_at != 0;
    if ((!waiter->on_futex && !waiter->slot) || !wake_throttle_defers_waking(&endpoint->throttle))
        return false;
    if (!review_is_planned && endpoint->slots[SLEEP_SLOT_BACKGROUND].occupied)
        wake_soon(endpoint, (Wake){.wake_fd = endpoint->slots[SLEEP_SLOT_BACKGROUND].wake_fd});
    return true;
}

static bool is_signalled(const Waiter *waiter) {
    return atomic_load_explicit(&waiter->signalled, memory_order_relaxed);
}

static Attention attention_now(const Endpoint *endpoint, bool to_sleep) {
    if (endpoint->spinners > 0 || endpoint->loop_is_awake)
        return ATTENTION_ATTENDING;
    if (endpoint->sleepers == 0 && !endpoint->always_polled && !endpoint->driven)
        return ATTENTION_BUSY;
    return to_sleep ? ATTENTION_ASLEEP : ATTENTION_AWAY;
}

static void settle(Endpoint *endpoint, bool to_sleep) {
    const Attention attention = attention_now(endpoint, to_sleep);
    if (attention != presence_attention(endpoint->presence_state) || endpoint->presence_is_spent) {
        endpoint->presence_is_spent = false;
        presence_publish(endpoint->presence, &endpoint->presence_state, attention);
        if (attention != ATTENTION_ATTENDING)
            read_links(endpoint);
        /* That may have used up a doorbell, whose ringer will not ring again until we publish anew.
         */
        if (endpoint->presence_is_spent)
            wake_soon(endpoint,
                      (Wake){.wake_fd = endpoint->slots[slot_count(endpoint) - 1].wake_fd});
    }
    thread_dispatch(endpoint);
    poll_update_level(endpoint);
}

static void unlock_and_wake(Endpoint *endpoint) {
    const unsigned count = endpoint->wake_count;
    if (LIKELY(count == 0)) {
        pthread_mutex_unlock(&endpoint->lock);
        return;
    }
    Wake wakes[DEFERRED_WAKES];
    memcpy(wakes, endpoint->wakes, sizeof wakes);
    endpoint->wake_count = 0;
    pthread_mutex_unlock(&endpoint->lock);
    for (unsigned i = 0; i < count; i++)
        wake_now(wakes[i]);
}

void endpoint_unlock(Endpoint *endpoint) {
    settle(endpoint, false);
    unlock_and_wake(endpoint);
}

void endpoint_unlock_to_sleep(Endpoint *endpoint) {
    settle(endpoint, true);
    unlock_and_wake(endpoint);
}

void wait_expect_reply(Endpoint *endpoint) {
    if (endpoint->max_spinners > 0 && endpoint->spins[WAIT_REPLY].pause == 0 &&
        presence_attention(endpoint->presence_state) != ATTENTION_ATTENDING)
        presence_publish(endpoint->presence, &endpoint->presence_state, ATTENTION_ATTENDING);
}

static void handle_events(Endpoint *endpoint, const struct epoll_event *events, int count) {
    read_links(endpoint);
    for (int i = 0; i < count; i++) {
        if (events[i].data.u64 == OWN_WAKE_FD)
            continue;
        endpoint->presence_is_spent = true;
        link_reader_doorbell(endpoint, events[i].data.u64,
                             events[i].events & (EPOLLHUP | EPOLLERR));
    }
    thread_dispatch(endpoint);
}

/* The system call itself: the C library's is a cancellation point, and the preload wraps it. */
static int collect(const SleepSlot *slot, struct epoll_event *events, int timeout) {
    const long count =
        syscall(SYS_epoll_pwait, slot->epoll, events, EVENTS_AT_ONCE, timeout, NULL, (size_t)0);
    return count < 0 ? -errno : (int)count;
}

void wait_collect(Endpoint *endpoint) {
    struct epoll_event events[EVENTS_AT_ONCE];
    const int count = collect(&endpoint->slots[0], events, 0);
    handle_events(endpoint, events, count);
}

static int sleep_in_slot(Endpoint *endpoint, Waiter *waiter, SleepSlot *slot, int timeout) {
    struct epoll_event events[EVENTS_AT_ONCE];
    slot->occupied = true;
    waiter->slot = slot;
    unlock_and_wake(endpoint);
    const int count = collect(slot, events, timeout);
    endpoint_lock(endpoint);
    slot->occupied = false;
    waiter->slot = NULL;
    handle_events(endpoint, events, count);
    return MIN(count, 0);
}

static int sleep_on_futex(Endpoint *endpoint, Waiter *waiter) {
    /* With a timeout, a signal handler ends the wait even under SA_RESTART, as it ends a read. */
    static const struct timespec long_time = {.tv_sec = INT32_MAX};
    waiter->on_futex = true;
    unlock_and_wake(endpoint);
    const long r = syscall(SYS_futex, &waiter->signalled, FUTEX_WAIT_PRIVATE, 0, &long_time);
    const bool interrupted = r < 0 && errno == EINTR;
    endpoint_lock(endpoint);
    waiter->on_futex = false;
    return interrupted ? -EINTR : 0;
}

/* A looper that would not get the next call leaves the slot to the one that will. */
static SleepSlot *choose_slot(Endpoint *endpoint, const Waiter *waiter, WaitKind kind) {
    if (kind != WAIT_WORK) {
        SleepSlot *slot = &endpoint->slots[SLEEP_SLOT_CALLER];
        return slot->occupied ? NULL : slot;
    }
    SleepSlot *slot = &endpoint->slots[SLEEP_SLOT_LOOPER];
    const Thread *next = LIST_FIRST_OF(&endpoint->idle, Thread, in_waiting);
    return !slot->occupied && next && next->waiter == waiter ? slot : NULL;
}

static void spin_for_signal(Endpoint *endpoint, Waiter *waiter, WaitKind kind, Spin *spin) {
    spin_begin(spin, &endpoint->spins[kind], endpoint->spinners < endpoint->max_spinners,
               kind == WAIT_WORK ? endpoint->caller_cpu : endpoint->callee_cpu);
    const unsigned looks = spin->shares_core ? 1 : LOOKS_PER_SPIN;
    for (bool first = true; spin->active && !is_signalled(waiter); first = false) {
        endpoint->spinners++;
        endpoint_unlock(endpoint);
        if (!first)
            spin_continue(spin);
        while (spin->active && !inbox_has_news(&endpoint->inbox, &waiter->signalled, looks))
            spin_continue(spin);
        endpoint_lock(endpoint);
        endpoint->spinners--;
        read_links(endpoint);
        thread_dispatch(endpoint);
    }
}

void wait_briefly(Endpoint *endpoint, Waiter *waiter, WaitKind kind) {
    Spin spin;
    spin_for_signal(endpoint, waiter, kind, &spin);
    if (spin.tried)
        spin_end(&spin, &endpoint->spins[kind]);
}

int wait_for_signal(Endpoint *endpoint, Waiter *waiter, WaitKind kind) {
    Spin spin;
    spin_for_signal(endpoint, waiter, kind, &spin);

    const bool loop_was_awake = endpoint->loop_is_awake;
    bool interrupted = false;
    endpoint->loop_is_awake = false;
    endpoint->sleepers++;
    while (!is_signalled(waiter) && !interrupted) {
        settle(endpoint, true);
        if (is_signalled(waiter))
            break;
        SleepSlot *slot = choose_slot(endpoint, waiter, kind);
        const int r =
            slot ? sleep_in_slot(endpoint, waiter, slot, -1) : sleep_on_futex(endpoint, waiter);
        if (r == -EBADF || r == -EINVAL) /* the program has closed our descriptors */
            link_reader_lose_broker(endpoint);
        interrupted = r == -EINTR && kind != WAIT_BROKER;
    }
    endpoint->sleepers--;
    endpoint->loop_is_awake = loop_was_awake;

    spin_end(&spin, &endpoint->spins[kind]);
    return is_signalled(waiter) ? 0 : -EINTR;
}

void wait_plan_housekeeping(Endpoint *endpoint) {
    if (endpoint->housekeeping_at != UINT64_MAX)
        return;
    endpoint->housekeeping_at = clock_now() + NS_PER_SECOND;
    if (endpoint->has_background)
        wake_soon(endpoint, (Wake){.wake_fd = endpoint->slots[SLEEP_SLOT_BACKGROUND].wake_fd});
}

void wait_plan_trim(Endpoint *endpoint, const Link *link) {
    if (UNLIKELY(link->out.bloated))
        wait_plan_housekeeping(endpoint);
}

void wait_close_link(Endpoint *endpoint, Link *link) {
    unwatch(endpoint, link);
    inbox_remove(&endpoint->inbox, link);
    shutdown(link->socket, SHUT_RDWR);
    if (endpoint->ended_count < ENDED_SOCKETS) {
        endpoint->ended_sockets[endpoint->ended_count++] = fd_take(&link->socket);
        wait_plan_housekeeping(endpoint);
    }
    link_deinit(link);
}

void wait_do_housekeeping(Endpoint *endpoint, uint64_t now) {
    if (now < endpoint->housekeeping_at)
        return;
    close_ended_sockets(endpoint);
    endpoint->housekeeping_at = inbox_trim(&endpoint->inbox) ? now + NS_PER_SECOND : UINT64_MAX;
    pending_release_flush(endpoint);
    root_expire_proofs(endpoint, now);
}

static void *run_background(void *argument) {
    Endpoint *endpoint = argument;
    Waiter waiter = {0};
    pthread_setname_np(pthread_self(), "binder-driver");
    endpoint_lock(endpoint);
    while (endpoint->has_background) {
        const uint64_t now = clock_now();
        wait_do_housekeeping(endpoint, now);
        wake_throttle_review(&endpoint->throttle, now);
        settle(endpoint, true);
        const uint64_t review_at =
            endpoint->throttle.review_at ? endpoint->throttle.review_at : UINT64_MAX;
        const int r =
            sleep_in_slot(endpoint, &waiter, &endpoint->slots[SLEEP_SLOT_BACKGROUND],
                          clock_timeout_ms(MIN(endpoint->housekeeping_at, review_at), now));
        if (r < 0 && r != -EINTR)
            break;
    }
    unlock_and_wake(endpoint);
    return NULL;
}

int wait_start_background(Endpoint *endpoint) {
    endpoint->has_background = true;
    int r = thread_start(&endpoint->background, BACKGROUND_STACK, run_background, endpoint);
    if (r == -EINVAL) /* the program's thread-local data need more */
        r = thread_start(&endpoint->background, (size_t)BACKGROUND_STACK << 6, run_background,
                         endpoint);
    if (r < 0)
        endpoint->has_background = false;
    return r;
}

void wait_stop_background(Endpoint *endpoint) {
    endpoint_lock(endpoint);
    const bool running = endpoint->has_background;
    endpoint->has_background = false;
    unlock_and_wake(endpoint);
    if (running) {
        wake_now((Wake){.wake_fd = endpoint->slots[SLEEP_SLOT_BACKGROUND].wake_fd});
        pthread_join(endpoint->background, NULL);
    }
}
