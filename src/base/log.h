/*
 * One line per event on stderr: "NAME: warning: text". The whole line is escaped, so users' text
 * can be passed as it is.
 */
#pragma once

#include "base/macros.h"
#include <stdbool.h>
#include <stdint.h>

typedef enum LogLevel {
    LOG_LEVEL_ERROR,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_INFO,
} LogLevel;

/* Guards a line that someone else can provoke at will. All zeros is a fresh one. */
typedef struct LogLimit {
    uint64_t window_start;
    uint32_t count;
} LogLimit;

/* Call before starting threads; `name` must outlive all logging. */
void log_set_name(const char *name);
void log_write(LogLevel level, const char *format, ...) PRINTF_LIKE(2, 3);

/* True for the first 10 lines of every 5 seconds; then reports how many were left out. */
bool log_limit_allows(LogLimit *limit, uint64_t now);

#define log_error(...) log_write(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_write(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_write(LOG_LEVEL_INFO, __VA_ARGS__)
