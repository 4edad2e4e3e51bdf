/* Reaching the functions that this library stands in for. */
#pragma once

/* A fortified header would define some of those functions inline. */
#undef _FORTIFY_SOURCE

#include <dlfcn.h>
#include <errno.h>
#include <stdatomic.h>

#define INTERPOSED __attribute__((visibility("default")))

/* The next definition of a function. It may be needed before any constructor has run. */
#define REAL(name)                                                                                 \
    (__extension__({                                                                               \
        static void *_Atomic cached;                                                               \
        void *next_definition = atomic_load_explicit(&cached, memory_order_relaxed);               \
        if (!next_definition) {                                                                    \
            next_definition = dlsym(RTLD_NEXT, #name);                                             \
            atomic_store_explicit(&cached, next_definition, memory_order_relaxed);                 \
        }                                                                                          \
        (__typeof__(&(name)))next_definition;                                                      \
    }))

/* Turns 0 or a negative errno into the C library's convention. */
static inline int libc_result(int r) {
    if (r >= 0)
        return r;
    errno = -r;
    return -1;
}
