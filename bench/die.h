/* A measurement that went wrong is worth nothing, so every fault ends its process. */
#pragma once

#include "base/log.h"
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define die(...) (log_error(__VA_ARGS__), exit(EXIT_FAILURE))

/* For a result that is a negative errno on failure. */
static inline int must(int result, const char *doing) {
    if (result < 0)
        die("cannot %s: %s", doing, strerror(-result));
    return result;
}

/* For a result that is negative on failure, with errno set. */
static inline int must_libc(long result, const char *doing) {
    return must(result < 0 ? -errno : (int)result, doing);
}

static inline void *must_allocate(size_t count, size_t size) {
    void *memory = calloc(count, size);
    if (!memory)
        die("out of memory");
    return memory;
}
