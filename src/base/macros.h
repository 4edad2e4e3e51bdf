/* Small language helpers, and scope-bound clean-up. */
#pragma once

#include <stddef.h>
#include <stdlib.h>
#include <unistd.h>

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define ALIGN_UP(value, to) (((value) + ((to)-1)) / (to) * (to))
#define CONTAINER_OF(pointer, Type, member) ((Type *)((char *)(pointer)-offsetof(Type, member)))
#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define PRINTF_LIKE(format_index, first) __attribute__((format(printf, format_index, first)))
#define UNUSED __attribute__((unused))

#ifndef MIN
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#endif

#define CLEANUP(function) __attribute__((cleanup(function)))
#define AUTO_FREE CLEANUP(pointer_free)
#define AUTO_CLOSE CLEANUP(fd_close)

/* Takes the address of a pointer of any type. */
static inline void pointer_free(void *address) {
    free(*(void **)address);
}

/* Closes *fd unless it is negative, and marks it closed. */
static inline void fd_close(int *fd) {
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
}

/* Moves a descriptor out of an AUTO_CLOSE variable. */
static inline int fd_take(int *fd) {
    const int taken = *fd;
    *fd = -1;
    return taken;
}
