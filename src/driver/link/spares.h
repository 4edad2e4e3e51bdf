/*
 * Freed objects of one kind, kept for the next use. Calls come in bursts that are larger than the
 * C library's own cache, and beyond that cache each malloc and free costs as much as half a call.
 */
#pragma once

#include <stdlib.h>

enum {
#ifdef __SANITIZE_ADDRESS__
    MAX_SPARES = 0 /* so that a use after free shows */
#else
    MAX_SPARES = 128
#endif
};

typedef struct Spare {
    struct Spare *next;
} Spare;

/* All zeros is an empty one. */
typedef struct Spares {
    Spare *first;
    int count;
} Spares;

/* As malloc. `size` is the same each time. */
static inline void *spares_take(Spares *spares, size_t size) {
    Spare *spare = spares->first;
    if (!spare)
        return malloc(size);
    spares->first = spare->next;
    spares->count--;
    return spare;
}

/* As free, for any memory from malloc that has at least that size. */
static inline void spares_give(Spares *spares, void *object) {
    if (spares->count == MAX_SPARES) {
        free(object);
        return;
    }
    Spare *spare = object;
    spare->next = spares->first;
    spares->first = spare;
    spares->count++;
}

static inline void spares_deinit(Spares *spares) {
    while (spares->first)
        free(spares_take(spares, sizeof(Spare)));
}
