#include "cli/common/timeout.h"
#include "base/text.h"
#include "cli/common/command.h"
#include <errno.h>
#include <signal.h>
#include <stdarg.h>
#include <string.h>
#include <sys/time.h>

static char timeout_message[2048];

static void on_alarm(UNUSED int signal_number) {
    UNUSED const ssize_t written = write(STDERR_FILENO, timeout_message, strlen(timeout_message));
    _exit(EXIT_FAILED);
}

void watchdog_disarm(void) {
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
}

void watchdog_arm(uint64_t ns, const char *format, ...) {
    watchdog_disarm();
    if (ns == NO_DEADLINE)
        return;
    char raw[sizeof timeout_message];
    char escaped[sizeof timeout_message - 32];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(raw, sizeof raw, format, arguments);
    va_end(arguments);
    snprintf(timeout_message, sizeof timeout_message, "bindermesh: error: %s\n",
             text_escape(escaped, sizeof escaped, raw, strlen(raw)));

    fflush(stdout);
    signal(SIGALRM, on_alarm);
    struct itimerval timer = {0};
    const struct timespec delay = timespec_of(MAX(ns, NS_PER_MS));
    TIMESPEC_TO_TIMEVAL(&timer.it_value, &delay);
    setitimer(ITIMER_REAL, &timer, NULL);
}

bool thread_join_by(pthread_t thread, uint64_t deadline) {
    const uint64_t now = clock_now();
    const struct timespec limit =
        timespec_of(clock_ns(CLOCK_REALTIME) + (deadline > now ? deadline - now : 0));
    if (pthread_timedjoin_np(thread, NULL, &limit) == 0)
        return true;
    pthread_detach(thread);
    return false;
}

void sleep_until(uint64_t deadline) {
    const struct timespec limit = timespec_of(deadline);
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &limit, NULL) == EINTR)
        continue;
}
