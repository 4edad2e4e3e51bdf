#include "bridge/blocking/blocking-guard.h"
#include "base/clock.h"
#include "base/macros.h"
#include "bridge/blocking/file-worker.h"
#include "bridge/util/memory.h"
#include <errno.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/socket.h>

#define TIMEOUT_NS (10 * NS_PER_MS)
/* A parcel may hold hundreds of descriptors, and a signal never spoils a close. */
#define CLOSE_TIMEOUT_NS (250 * NS_PER_US)

static void on_signal(UNUSED int signal) {
}

/*
 * The signal repeats, in case it came before the call began. It repeats slowly, because a thread
 * that takes longer over a signal than the time between two would never run again.
 */
static void set_timer(long delay_ns) {
    static timer_t timer;
    static bool has_timer;
    if (!has_timer) {
        const struct sigaction action = {.sa_handler = on_signal};
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN};
        if (sigaction(SIGRTMIN, &action, NULL) < 0 ||
            timer_create(CLOCK_MONOTONIC, &event, &timer) < 0)
            memory_exhausted();
        has_timer = true;
    }
    const struct itimerspec setting = {.it_value.tv_nsec = delay_ns,
                                       .it_interval.tv_nsec = TIMEOUT_NS};
    timer_settime(timer, 0, &setting, NULL);
}

void blocking_guard_begin(void) {
    set_timer(TIMEOUT_NS);
}

void blocking_guard_end(void) {
    const int error = errno;
    set_timer(0);
    errno = error;
}

void guarded_close(int *fd, uid_t sender) {
    if (*fd < 0)
        return;
    if (file_type_may_hang(file_cached_status(*fd).stx_mode)) {
        file_job_close(fd_take(fd), sender);
        return;
    }
    set_timer(CLOSE_TIMEOUT_NS);
    fd_close(fd);
    blocking_guard_end();
}

ssize_t guarded_receive(int socket, void *bytes, size_t size) {
    set_timer(CLOSE_TIMEOUT_NS);
    const ssize_t n = recv(socket, bytes, size, MSG_DONTWAIT);
    blocking_guard_end();
    return n < 0 ? -errno : n;
}
