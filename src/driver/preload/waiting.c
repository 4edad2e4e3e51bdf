/*
 * poll, select and epoll. The device answers for the thread that asks, so the endpoint is told who
 * is inside one of them.
 */
#include "driver/preload/real.h"

#include "base/clock.h"
#include "base/macros.h"
#include "driver/preload/device.h"
#include <poll.h>
#include <pthread.h>
#include <sys/epoll.h>
#include <sys/select.h>

/* glibc 2.36 wrongly declares that poll only writes to its array. */
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

enum {
    /* Further devices in one wait still work, but answer for the process as a whole. */
    MAX_WATCHED = 8,
    READABLE = POLLIN | POLLRDNORM,
};

typedef struct Watched {
    Device *device;
    size_t index;
    bool polling;
} Watched;

typedef struct Wait {
    Watched items[MAX_WATCHED];
    size_t count;
} Wait;

int __poll_chk(struct pollfd *fds, nfds_t count, int timeout, size_t room);
int __ppoll_chk(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
                const sigset_t *mask, size_t room);

/* Takes over the caller's use of the device, which may be NULL. */
static void wait_add(Wait *wait, Device *device, size_t index) {
    if (!device)
        return;
    if (!device->inherited && wait->count < MAX_WATCHED) {
        wait->items[wait->count++] = (Watched){.device = device, .index = index};
        return;
    }
    if (!device->inherited)
        endpoint_fd(device->endpoint);
    device_put(device);
}

static bool wait_begin(Wait *wait, PollStyle style) {
    bool ready = false;
    for (size_t i = 0; i < wait->count; i++) {
        ready |= endpoint_poll_begin(wait->items[i].device->endpoint, style);
        wait->items[i].polling = true;
    }
    return ready;
}

static bool watched_end(Watched *watched, bool told_ready) {
    const int saved_errno = errno;
    const bool ready = endpoint_poll_end(watched->device->endpoint, told_ready);
    watched->polling = false;
    errno = saved_errno;
    return ready;
}

static void wait_deinit(Wait *wait) {
    while (wait->count > 0) {
        Watched *watched = &wait->items[--wait->count];
        if (watched->polling)
            watched_end(watched, false);
        device_put(watched->device);
    }
}

static void wait_cancelled(void *wait) {
    wait_deinit(wait);
}

/* The real wait is a cancellation point, and cancelling a thread runs no CLEANUP. */
#define RETURN_CANCELLABLY(wait, call)                                                             \
    do {                                                                                           \
        volatile int outcome;                                                                      \
        pthread_cleanup_push(wait_cancelled, wait);                                                \
        outcome = (call);                                                                          \
        pthread_cleanup_pop(false);                                                                \
        return outcome;                                                                            \
    } while (false)

static bool wait_init_for_poll(Wait *wait, const struct pollfd *fds, nfds_t count) {
    for (nfds_t i = 0; i < count && fds; i++)
        if (fds[i].events & READABLE)
            wait_add(wait, device_get(fds[i].fd), i);
    return wait->count > 0;
}

static struct timespec time_until(uint64_t deadline) {
    const uint64_t now = clock_now();
    return timespec_of(deadline - MIN(now, deadline));
}

static int sleep_in_ppoll(Wait *wait, struct pollfd *fds, nfds_t count,
                          const struct timespec *timeout, const sigset_t *mask) {
    RETURN_CANCELLABLY(wait, REAL(ppoll)(fds, count, timeout, mask));
}

static int poll_devices(Wait *wait, struct pollfd *fds, nfds_t count,
                        const struct timespec *timeout, const sigset_t *mask) {
    const bool waits = !timeout || timeout->tv_sec > 0 || timeout->tv_nsec > 0;
    uint64_t deadline = UINT64_MAX;
    if (timeout && timeout->tv_sec < INT32_MAX)
        deadline = clock_now() + timespec_ns(*timeout);
    for (;;) {
        const bool ready =
            wait_begin(wait, waits && wait->count == 1 ? POLL_MAY_SPIN : POLL_AT_ONCE);
        const struct timespec left = time_until(ready ? 0 : deadline);
        const int found =
            sleep_in_ppoll(wait, fds, count, ready || deadline != UINT64_MAX ? &left : NULL, mask);
        int result = found;
        for (size_t i = 0; i < wait->count; i++) {
            struct pollfd *fd = &fds[wait->items[i].index];
            const bool readable = watched_end(&wait->items[i], false);
            if (found < 0 || (fd->revents && !readable && !device_check(fd->fd)))
                continue;
            result -= fd->revents != 0;
            fd->revents =
                (short)((fd->revents & ~READABLE) | (readable ? fd->events & READABLE : 0));
            result += fd->revents != 0;
        }
        /* What woke us may have been for another thread. */
        if (result != 0 || (found == 0 && !ready) || clock_now() >= deadline)
            return result;
    }
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
INTERPOSED int ppoll(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
                     const sigset_t *mask) {
    CLEANUP(wait_deinit) Wait wait = {.count = 0};
    if (wait_init_for_poll(&wait, fds, count))
        return poll_devices(&wait, fds, count, timeout, mask);
    return REAL(ppoll)(fds, count, timeout, mask);
}

INTERPOSED int poll(struct pollfd *fds, nfds_t count, int timeout) {
    CLEANUP(wait_deinit) Wait wait = {.count = 0};
    const struct timespec span = {timeout / 1000, timeout % 1000 * (long)NS_PER_MS};
    if (wait_init_for_poll(&wait, fds, count))
        return poll_devices(&wait, fds, count, timeout < 0 ? NULL : &span, NULL);
    return REAL(poll)(fds, count, timeout);
}

INTERPOSED int __poll_chk(struct pollfd *fds, nfds_t count, int timeout, size_t room) {
    if (room / sizeof *fds < count)
        return REAL(__poll_chk)(fds, count, timeout, room);
    return poll(fds, count, timeout);
}

INTERPOSED int __ppoll_chk(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
                           const sigset_t *mask, size_t room) {
    if (room / sizeof *fds < count)
        return REAL(__ppoll_chk)(fds, count, timeout, mask, room);
    return ppoll(fds, count, timeout, mask);
}

static void select_begin(Wait *wait, int limit, const fd_set *readable) {
    for (int fd = 0; readable && fd < MIN(limit, FD_SETSIZE); fd++)
        if (FD_ISSET(fd, readable))
            wait_add(wait, device_get(fd), (size_t)fd);
    wait_begin(wait, POLL_NEEDS_LEVEL);
}

static int select_end(Wait *wait, const fd_set *readable, int result) {
    for (size_t i = 0; i < wait->count; i++)
        watched_end(&wait->items[i], result > 0 && FD_ISSET(wait->items[i].index, readable));
    return result;
}

INTERPOSED int select(int limit, fd_set *readable, fd_set *writable, fd_set *failed,
                      struct timeval *timeout) {
    CLEANUP(wait_deinit) Wait wait = {.count = 0};
    select_begin(&wait, limit, readable);
    if (wait.count == 0)
        return REAL(select)(limit, readable, writable, failed, timeout);
    RETURN_CANCELLABLY(&wait, select_end(&wait, readable,
                                         REAL(select)(limit, readable, writable, failed, timeout)));
}

INTERPOSED int pselect(int limit, fd_set *readable, fd_set *writable, fd_set *failed,
                       const struct timespec *timeout, const sigset_t *mask) {
    CLEANUP(wait_deinit) Wait wait = {.count = 0};
    select_begin(&wait, limit, readable);
    if (wait.count == 0)
        return REAL(pselect)(limit, readable, writable, failed, timeout, mask);
    RETURN_CANCELLABLY(&wait,
                       select_end(&wait, readable,
                                  REAL(pselect)(limit, readable, writable, failed, timeout, mask)));
}

INTERPOSED int epoll_ctl(int epoll, int operation, int fd, struct epoll_event *event) {
    const int r = REAL(epoll_ctl)(epoll, operation, fd, event);
    Device *device =
        r == 0 && operation == EPOLL_CTL_ADD && device_check(fd) ? device_get(fd) : NULL;
    if (device) {
        /* From now on it may be polled where we cannot see, inside another epoll instance. */
        if (!device->inherited)
            endpoint_fd(device->endpoint);
        device_mark_watcher(epoll, device);
        device_put(device);
    }
    return r;
}

/* The events do not say which is the device's, so any of them may be. */
static int epoll_end(Wait *wait, int result) {
    watched_end(&wait->items[0], result > 0);
    return result;
}

#define DEFINE_EPOLL_WAIT(function, parameters, arguments)                                         \
    INTERPOSED int function parameters {                                                           \
        CLEANUP(wait_deinit) Wait wait = {.count = 0};                                             \
        wait_add(&wait, device_get_watched(epoll), 0);                                             \
        if (wait.count == 0)                                                                       \
            return REAL(function) arguments;                                                       \
        wait_begin(&wait, POLL_NEEDS_LEVEL);                                                       \
        RETURN_CANCELLABLY(&wait, epoll_end(&wait, REAL(function) arguments));                     \
    }

/* clang-format off */
DEFINE_EPOLL_WAIT(epoll_wait, (int epoll, struct epoll_event *events, int room, int timeout),
                  (epoll, events, room, timeout))
DEFINE_EPOLL_WAIT(epoll_pwait,
                  (int epoll, struct epoll_event *events, int room, int timeout,
                   const sigset_t *mask),
                  (epoll, events, room, timeout, mask))
#if __GLIBC_PREREQ(2, 35)
DEFINE_EPOLL_WAIT(epoll_pwait2,
                  (int epoll, struct epoll_event *events, int room, const struct timespec *timeout,
                   const sigset_t *mask),
                  (epoll, events, room, timeout, mask))
#endif
/* clang-format on */

ALIAS(__poll, poll);
ALIAS(__select, select);
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
