#include "bridge/blocking/blocking-guard.h"
#include "base/clock.h"
#include "base/macros.h"
#include "bridge/blocking/file-worker.h"
#include "bridge/util/memory.h"
#include <errno.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/stat.h>

#define TIMEOUT_NS (10 * NS_PER_MS)
/* A parcel may hold hundreds of descriptors, and a signal never spoils a close. */
#define CLOSE_TIMEOUT_NS (250 * NS_PER_US)

static void on_signal(UNUSED int signal) {
}

static void set_interval(long interval_ns) {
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
    const struct itimerspec setting = {{.tv_nsec = interval_ns}, {.tv_nsec = interval_ns}};
    timer_settime(timer, 0, &setting, NULL);
}

void blocking_guard_begin(void) {
    set_interval(TIMEOUT_NS);
}

void blocking_guard_end(void) {
    const int error = errno;
    set_interval(0);
    errno = error;
}

void guarded_close(int *fd, uid_t sender) {
    if (*fd < 0)
        return;
    if (file_type_may_hang(file_cached_status(*fd).stx_mode)) {
        file_job_close(fd_take(fd), sender);
        return;
    }
    set_interval(CLOSE_TIMEOUT_NS);
    fd_close(fd);
    blocking_guard_end();
}
