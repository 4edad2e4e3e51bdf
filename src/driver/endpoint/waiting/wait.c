#include "driver/endpoint/waiting/wait.h"
#include "base/clock.h"
#include "base/private-heap.h"
#include "base/thread.h"
#include <errno.h>
#include <linux/futex.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/syscall.h>

enum {
    EVENTS_AT_ONCE = 32,
    LEAVING_PAUSE_US = 100,
    LOOKS_PER_SPIN = 16,
    BACKGROUND_STACK = 256 << 10,
};

#define OWN_WAKE_FD UINT64_MAX

static size_t slot_count(const Waits *waits) {
    return waits->driven ? 1 : SLEEP_SLOT_COUNT;
}

void wait_init(Waits *waits, const WaitCallbacks *callbacks, bool driven) {
    const long cores = sysconf(_SC_NPROCESSORS_ONLN);
    *waits = (Waits){
        .lock = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP,
        .callbacks = callbacks,
        .driven = driven,
        .max_spinners = spin_is_enabled() ? (unsigned)MAX(cores / 2, 1) : 0,
        .callee_cpu = -1,
        .caller_cpu = -1,
        .housekeeping_at = UINT64_MAX,
        .level_fd = -1,
        .level_input = -1,
    };
    for (size_t i = 0; i < SLEEP_SLOT_COUNT; i++)
        waits->slots[i] = (SleepSlot){.epoll = -1, .wake_fd = -1};
    inbox_init(&waits->inbox);
}

int wait_open_fds(Waits *waits) {
    for (size_t i = 0; i < slot_count(waits); i++) {
        SleepSlot *slot = &waits->slots[i];
        slot->epoll = epoll_create1(EPOLL_CLOEXEC);
        if (slot->epoll < 0)
            return -errno;
        /* Edge-triggered, so that nobody need ever read it. */
        struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.u64 = OWN_WAKE_FD};
        slot->wake_fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
        if (slot->wake_fd < 0 || epoll_ctl(slot->epoll, EPOLL_CTL_ADD, slot->wake_fd, &event) < 0)
            return -errno;
    }
    if (waits->driven)
        return 0;
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends) < 0)
        return -errno;
    waits->level_fd = ends[0];
    waits->level_input = ends[1];
    return 0;
}

void wait_borrow_fds(Waits *waits) {
    for (size_t i = 0; i < slot_count(waits); i++) {
        private_table_borrow(waits->table, waits->slots[i].wake_fd);
        if (i != SLEEP_SLOT_BACKGROUND)
            private_table_borrow(waits->table, waits->slots[i].epoll);
    }
    private_table_borrow(waits->table, waits->level_fd);
    private_table_borrow(waits->table, waits->level_input);
}

static void close_ended_sockets(Waits *waits) {
    while (waits->ended_count > 0) {
        int *socket = &waits->ended_sockets[--waits->ended_count];
        private_table_forget(waits->table, *socket);
        link_socket_close(socket);
    }
}

void wait_close_fds(Waits *waits) {
    close_ended_sockets(waits);
    fd_close(&waits->level_fd);
    fd_close(&waits->level_input);
    for (size_t i = 0; i < SLEEP_SLOT_COUNT; i++) {
        fd_close(&waits->slots[i].epoll);
        fd_close(&waits->slots[i].wake_fd);
    }
}

static int close_fds(void *waits) {
    wait_close_fds(waits);
    return 0;
}

void wait_deinit(Waits *waits) {
    if (waits->presence)
        munmap(waits->presence, PRESENCE_SIZE);
    private_table_run(waits->table, close_fds, waits);
    private_table_free(waits->table);
    inbox_deinit(&waits->inbox);
    pthread_mutex_destroy(&waits->lock);
}

static void unwatch(Waits *waits, const Link *link) {
    for (size_t i = 0; i < slot_count(waits); i++)
        epoll_ctl(waits->slots[i].epoll, EPOLL_CTL_DEL, link->socket, NULL);
}

int wait_add_link(Waits *waits, Link *link, uint64_t peer) {
    struct epoll_event event = {.events = EPOLLIN | EPOLLET | EPOLLEXCLUSIVE, .data.u64 = peer};
    link->table = waits->table;
    int r = 0;
    for (size_t i = 0; i < slot_count(waits) && r == 0; i++)
        r = epoll_ctl(waits->slots[i].epoll, EPOLL_CTL_ADD, link->socket, &event) < 0 ? -errno : 0;
    if (r == 0)
        r = inbox_add(&waits->inbox, link);
    if (r < 0)
        unwatch(waits, link);
    return r;
}

int wait_watch_fd(Waits *waits, int fd) {
    struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.u64 = OWN_WAKE_FD};
    const int epoll = waits->slots[SLEEP_SLOT_BACKGROUND].epoll;
    return epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) < 0 ? -errno : 0;
}

void wait_unwatch_fd(Waits *waits, int fd) {
    epoll_ctl(waits->slots[SLEEP_SLOT_BACKGROUND].epoll, EPOLL_CTL_DEL, fd, NULL);
}

bool wait_owns_fd(const Waits *waits, int fd) {
    if (waits->table)
        return private_table_owns_number(waits->table, fd);
    bool owned = fd == waits->level_fd || fd == waits->level_input;
    for (size_t i = 0; i < SLEEP_SLOT_COUNT; i++)
        owned |= fd == waits->slots[i].epoll || fd == waits->slots[i].wake_fd;
    for (size_t i = 0; i < waits->ended_count; i++)
        owned |= fd == waits->ended_sockets[i];
    for (size_t i = 0; i < waits->inbox.count; i++)
        owned |= fd == waits->inbox.slots[i].link->socket;
    return owned;
}

/* Each shutdown is a new edge. Unlike a write, it leaves nothing to read and fails on a file. */
static int raise_edge(int socket, UNUSED void *argument) {
    return shutdown(socket, SHUT_RD) < 0 ? -errno : 0;
}

static void wake_now(const Waits *waits, Wake wake) {
    if (wake.futex)
        syscall(SYS_futex, wake.futex, FUTEX_WAKE_PRIVATE, 1);
    else
        private_table_use(waits->table, wake.wake_fd, raise_edge, NULL);
}

/* After unlocking if it can be: a thread woken sooner would only run into the lock. */
static void wake_soon(Waits *waits, Wake wake) {
    if (waits->wake_count < DEFERRED_WAKES)
        waits->wakes[waits->wake_count++] = wake;
    else
        wake_now(waits, wake);
}

void wait_signal(Waits *waits, Waiter *waiter) {
    if (atomic_load_explicit(&waiter->signalled, memory_order_relaxed))
        return;
    atomic_store_explicit(&waiter->signalled, 1, memory_order_relaxed);
    if (waiter->on_futex)
        wake_soon(waits, (Wake){.futex = &waiter->signalled});
    else if (waiter->slot)
        wake_soon(waits, (Wake){.wake_fd = waiter->slot->wake_fd});
}

bool wait_spares_sleeper(Waits *waits, const Waiter *waiter) {
    const bool review_is_planned = waits->throttle.review_at != 0;
    if ((!waiter->on_futex && !waiter->slot) || !wake_throttle_defers_waking(&waits->throttle))
        return false;
    if (!review_is_planned && waits->slots[SLEEP_SLOT_BACKGROUND].occupied)
        wake_soon(waits, (Wake){.wake_fd = waits->slots[SLEEP_SLOT_BACKGROUND].wake_fd});
    return true;
}

static bool is_signalled(const Waiter *waiter) {
    return atomic_load_explicit(&waiter->signalled, memory_order_relaxed);
}

static ReaderState reader_state_now(const Waits *waits, bool to_sleep) {
    if (waits->spinners > 0 || waits->loop_is_awake)
        return READER_WATCHING;
    if (waits->sleepers == 0 && !waits->always_polled && !waits->driven)
        return READER_BUSY;
    return to_sleep ? READER_ASLEEP : READER_AWAY;
}

static void settle(Waits *waits, bool to_sleep) {
    const ReaderState reader_state = reader_state_now(waits, to_sleep);
    if (reader_state != presence_reader_state(waits->presence_state) || waits->presence_is_spent) {
        waits->presence_is_spent = false;
        presence_publish(waits->presence, &waits->presence_state, reader_state);
        if (reader_state != READER_WATCHING)
            read_links(waits);
        /* That may have used up a doorbell, whose ringer will not ring again until we publish anew.
         */
        if (waits->presence_is_spent)
            wake_soon(waits, (Wake){.wake_fd = waits->slots[slot_count(waits) - 1].wake_fd});
    }
    waits->callbacks->before_unlock(waits);
}

static void unlock_and_wake(Waits *waits) {
    const unsigned count = waits->wake_count;
    if (LIKELY(count == 0)) {
        pthread_mutex_unlock(&waits->lock);
        return;
    }
    Wake wakes[DEFERRED_WAKES];
    memcpy(wakes, waits->wakes, sizeof wakes);
    waits->wake_count = 0;
    pthread_mutex_unlock(&waits->lock);
    for (unsigned i = 0; i < count; i++)
        wake_now(waits, wakes[i]);
}

void wait_unlock(Waits *waits) {
    settle(waits, false);
    unlock_and_wake(waits);
}

void wait_unlock_to_sleep(Waits *waits) {
    settle(waits, true);
    unlock_and_wake(waits);
}

void wait_expect_reply(Waits *waits) {
    if (waits->max_spinners > 0 && waits->spins[WAIT_REPLY].pause == 0 &&
        presence_reader_state(waits->presence_state) != READER_WATCHING)
        presence_publish(waits->presence, &waits->presence_state, READER_WATCHING);
}

static void handle_events(Waits *waits, const struct epoll_event *events, int count) {
    read_links(waits);
    for (int i = 0; i < count; i++) {
        if (events[i].data.u64 == OWN_WAKE_FD)
            continue;
        waits->presence_is_spent = true;
        waits->callbacks->doorbell(waits, events[i].data.u64,
                                   events[i].events & (EPOLLHUP | EPOLLERR));
    }
    waits->callbacks->dispatch(waits);
}

/* The system call itself: the C library's is a cancellation point, and the preload wraps it. */
static int collect(int epoll, struct epoll_event *events, int timeout) {
    const long count =
        syscall(SYS_epoll_pwait, epoll, events, EVENTS_AT_ONCE, timeout, NULL, (size_t)0);
    return count < 0 ? -errno : (int)count;
}

void wait_collect(Waits *waits) {
    struct epoll_event events[EVENTS_AT_ONCE];
    const int count = collect(waits->slots[0].epoll, events, 0);
    handle_events(waits, events, count);
}

static int sleep_in_slot(Waits *waits, Waiter *waiter, SleepSlot *slot, int timeout) {
    struct epoll_event events[EVENTS_AT_ONCE];
    slot->occupied = true;
    slot->sleeper = pthread_self();
    waiter->slot = slot;
    unlock_and_wake(waits);
    /* The number is checked last of all, so that the program has no time to take it. */
    const int epoll = private_table_borrow(waits->table, slot->epoll);
    const int count = epoll < 0 ? -EBADF : collect(epoll, events, timeout);
    wait_lock(waits);
    slot->occupied = false;
    waiter->slot = NULL;
    handle_events(waits, events, count);
    return MIN(count, 0);
}

/*
 * Any other use of a copy holds our lock or the table's from the check on. Nobody can tell whether
 * a sleeper has reached the kernel yet, so it is woken. A signal handler may hold it up for ever.
 */
void wait_leave_lost_copies(Waits *waits) {
    const uint64_t deadline = clock_now() + NS_PER_SECOND;
    for (size_t i = 0; i < SLEEP_SLOT_BACKGROUND; i++) {
        const SleepSlot *slot = &waits->slots[i];
        while (slot->occupied && !pthread_equal(slot->sleeper, pthread_self()) &&
               private_table_borrow(waits->table, slot->epoll) < 0 && clock_now() < deadline) {
            wake_soon(waits, (Wake){.wake_fd = slot->wake_fd});
            wait_unlock(waits);
            usleep(LEAVING_PAUSE_US);
            wait_lock(waits);
        }
    }
}

static int sleep_on_futex(Waits *waits, Waiter *waiter) {
    /* With a timeout, a signal handler ends the wait even under SA_RESTART, as it ends a read. */
    static const struct timespec long_time = {.tv_sec = INT32_MAX};
    waiter->on_futex = true;
    unlock_and_wake(waits);
    const long r = syscall(SYS_futex, &waiter->signalled, FUTEX_WAIT_PRIVATE, 0, &long_time);
    const bool interrupted = r < 0 && errno == EINTR;
    wait_lock(waits);
    waiter->on_futex = false;
    return interrupted ? -EINTR : 0;
}

/* A looper that would not get the next call leaves the slot to the one that will. */
static SleepSlot *choose_slot(Waits *waits, const Waiter *waiter, WaitKind kind) {
    if (kind != WAIT_WORK) {
        SleepSlot *slot = &waits->slots[SLEEP_SLOT_CALLER];
        return slot->occupied ? NULL : slot;
    }
    SleepSlot *slot = &waits->slots[SLEEP_SLOT_LOOPER];
    return !slot->occupied && waits->callbacks->next_looper(waits) == waiter ? slot : NULL;
}

static void spin_for_signal(Waits *waits, Waiter *waiter, WaitKind kind, Spin *spin) {
    spin_begin(spin, &waits->spins[kind], waits->spinners < waits->max_spinners,
               kind == WAIT_WORK ? waits->caller_cpu : waits->callee_cpu);
    const unsigned looks = spin->shares_core || spin->yield_after == 0 ? 1 : LOOKS_PER_SPIN;
    for (bool first = true; spin->active && !is_signalled(waiter); first = false) {
        waits->spinners++;
        wait_unlock(waits);
        if (!first)
            spin_continue(spin);
        while (spin->active && !inbox_has_news(&waits->inbox, &waiter->signalled, looks))
            spin_continue(spin);
        wait_lock(waits);
        waits->spinners--;
        read_links(waits);
        waits->callbacks->dispatch(waits);
    }
}

void wait_briefly(Waits *waits, Waiter *waiter, WaitKind kind) {
    Spin spin;
    spin_for_signal(waits, waiter, kind, &spin);
    if (spin.tried)
        spin_end(&spin, &waits->spins[kind]);
}

int wait_for_signal(Waits *waits, Waiter *waiter, WaitKind kind) {
    Spin spin;
    spin_for_signal(waits, waiter, kind, &spin);

    if (!is_signalled(waiter))
        program_before_sleep(waits->program);

    const bool loop_was_awake = waits->loop_is_awake;
    bool interrupted = false;
    waits->loop_is_awake = false;
    waits->sleepers++;
    for (bool has_slots = true; !is_signalled(waiter) && !interrupted;) {
        if (kind == WAIT_WORK)
            private_table_sweep(waits->table);
        settle(waits, true);
        if (is_signalled(waiter))
            break;
        SleepSlot *slot = has_slots ? choose_slot(waits, waiter, kind) : NULL;
        const int r = slot ? sleep_in_slot(waits, waiter, slot, -1) : sleep_on_futex(waits, waiter);
        /* Without the slot's descriptor, the background thread hears the doorbells for us. */
        has_slots = r != -EBADF && r != -EINVAL;
        if (!has_slots && !waits->table)
            waits->callbacks->lose_links(waits);
        interrupted = r == -EINTR && kind != WAIT_BROKER;
    }
    waits->sleepers--;
    waits->loop_is_awake = loop_was_awake;

    spin_end(&spin, &waits->spins[kind]);
    return is_signalled(waiter) ? 0 : -EINTR;
}

void wait_wake_background(Waits *waits) {
    if (waits->has_background)
        wake_soon(waits, (Wake){.wake_fd = waits->slots[SLEEP_SLOT_BACKGROUND].wake_fd});
}

void wait_plan_housekeeping(Waits *waits) {
    if (waits->housekeeping_at != UINT64_MAX)
        return;
    waits->housekeeping_at = clock_now() + NS_PER_SECOND;
    wait_wake_background(waits);
}

void wait_plan_trim(Waits *waits, const Link *link) {
    if (UNLIKELY(link->out.needs_trim))
        wait_plan_housekeeping(waits);
}

typedef struct Closing {
    Waits *waits;
    Link *link;
} Closing;

static int close_link(void *argument) {
    Waits *waits = ((Closing *)argument)->waits;
    Link *link = ((Closing *)argument)->link;
    unwatch(waits, link);
    inbox_remove(&waits->inbox, link);
    shutdown(link->socket, SHUT_RDWR);
    if (waits->ended_count < ENDED_SOCKETS)
        waits->ended_sockets[waits->ended_count++] = fd_take(&link->socket);
    link_deinit(link);
    return 0;
}

void wait_close_link(Waits *waits, Link *link) {
    private_table_run(waits->table, close_link, &(Closing){waits, link});
    wait_plan_housekeeping(waits);
}

void wait_do_housekeeping(Waits *waits, uint64_t now) {
    if (now < waits->housekeeping_at)
        return;
    close_ended_sockets(waits);
    const SleepSlot *looper = &waits->slots[SLEEP_SLOT_LOOPER];
    if (looper->occupied && private_table_needs_sweep(waits->table))
        wake_soon(waits, (Wake){.wake_fd = looper->wake_fd});
    waits->housekeeping_at = inbox_trim(&waits->inbox) ? now + NS_PER_SECOND : UINT64_MAX;
    waits->callbacks->housekeeping(waits, now);
}

static void *run_background(void *argument) {
    Waits *waits = argument;
    Waiter waiter = {0};
    private_table_enter(waits->table);
    private_heap_enter();
    pthread_setname_np(pthread_self(), "binder-driver");
    wait_lock(waits);
    while (waits->has_background) {
        const uint64_t now = clock_now();
        wait_do_housekeeping(waits, now);
        wake_throttle_review(&waits->throttle, now);
        const uint64_t due = waits->callbacks->background(waits, now);
        settle(waits, true);
        const uint64_t wake_at = MIN(due, waits->throttle.review_at ?: UINT64_MAX);
        const int r = sleep_in_slot(waits, &waiter, &waits->slots[SLEEP_SLOT_BACKGROUND],
                                    clock_timeout_ms(MIN(waits->housekeeping_at, wake_at), now));
        if (r < 0 && r != -EINTR)
            break;
    }
    unlock_and_wake(waits);
    return NULL;
}

void wait_prepare_background(void) {
    thread_prepare(BACKGROUND_STACK);
}

int wait_start_background(Waits *waits) {
    waits->has_background = true;
    const int r = thread_start(&waits->background, BACKGROUND_STACK, run_background, waits);
    if (r < 0)
        waits->has_background = false;
    return r;
}

void wait_stop_background(Waits *waits) {
    wait_lock(waits);
    const bool running = waits->has_background;
    waits->has_background = false;
    unlock_and_wake(waits);
    if (running) {
        wake_now(waits, (Wake){.wake_fd = waits->slots[SLEEP_SLOT_BACKGROUND].wake_fd});
        pthread_join(waits->background, NULL);
    }
}
