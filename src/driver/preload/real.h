/* Reaching the functions that this library stands in for. */
#pragma once

/* A fortified header would define some of those functions inline. */
#undef _FORTIFY_SOURCE
/* With these the headers would rename `open` to `open64` and so on, and we define both. */
#undef _FILE_OFFSET_BITS
#undef _TIME_BITS

#include <dlfcn.h>
#include <errno.h>
#include <stdatomic.h>

#define INTERPOSED __attribute__((visibility("default")))

/* Another name that the C library exports for the same function. */
#define ALIAS(name, function) __asm__(".globl " #name "\n.set " #name ", " #function)

/* Takes the brackets off a list that was passed to a macro. */
#define SPREAD(...) __VA_ARGS__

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
