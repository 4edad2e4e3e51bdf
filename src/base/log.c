#include "base/log.h"
#include "base/clock.h"
#include "base/text.h"
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
    LINE_SIZE = 4096, /* what a pipe takes in one piece */
    LIMIT_LINES = 10,
    LIMIT_SECONDS = 5,
};

static const char *log_name = "bindermesh";

void log_set_name(const char *name) {
    log_name = name;
}

void log_write(LogLevel level, const char *format, ...) {
    static const char *const labels[] = {"error: ", "warning: ", ""};
    const int saved_errno = errno;
    char raw[LINE_SIZE];
    const int start = snprintf(raw, sizeof raw, "%.255s: %s", log_name, labels[level]);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(raw + start, sizeof raw - (size_t)start, format, arguments);
    va_end(arguments);

    char line[LINE_SIZE];
    const size_t length = strlen(text_escape(line, sizeof line - 1, raw, strlen(raw)));
    line[length] = '\n';
    while (write(STDERR_FILENO, line, length + 1) < 0 && errno == EINTR)
        continue;
    errno = saved_errno;
}

bool log_limit_allows(LogLimit *limit, uint64_t now) {
    if (limit->count == 0 || now - limit->window_start >= LIMIT_SECONDS * NS_PER_SECOND) {
        if (limit->count > LIMIT_LINES)
            log_info("%u similar lines were left out", limit->count - LIMIT_LINES);
        *limit = (LogLimit){.window_start = now};
    }
    return ++limit->count <= LIMIT_LINES;
}
