#include "conformance/harness/check.h"

#include "base/clock.h"
#include <stdio.h>

enum {
    LINES_KEPT = 24,
    LINE_SIZE = 160,
    DEFAULT_SECONDS = 60,
};

static char transcript[LINES_KEPT][LINE_SIZE];
static size_t n_lines;
static uint64_t deadline;

void check_begin(void) {
    const char *seconds = getenv("TEST_SECONDS");
    n_lines = 0;
    deadline =
        clock_now() + (seconds ? strtoul(seconds, NULL, 10) : DEFAULT_SECONDS) * NS_PER_SECOND;
}

void check_time(const char *who, const char *waiting_for) {
    if (clock_now() > deadline)
        fail_because("%s: out of time, waiting for %s", who, waiting_for);
}

void check_again_soon(const char *who, const char *waiting_for) {
    check_time(who, waiting_for);
    usleep(200);
}

void note(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(transcript[n_lines++ % LINES_KEPT], LINE_SIZE, format, arguments);
    va_end(arguments);
}

void fail_because(const char *format, ...) {
    char reason[4 * LINE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(reason, sizeof(reason), format, arguments);
    va_end(arguments);

    for (size_t i = n_lines > LINES_KEPT ? n_lines - LINES_KEPT : 0; i < n_lines; i++)
        print_error("    %s\n", transcript[i % LINES_KEPT]);
    fail_msg("%s", reason);
    abort();
}

void skip_because(const char *reason) {
    print_message("    skipped: %s\n", reason);
    skip();
    abort();
}
