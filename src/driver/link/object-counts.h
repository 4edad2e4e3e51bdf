/* Objects are counted when made and freed, so that a leak is a number. */
#pragma once

#include "driver/link/control.h"
#include <stdlib.h>

typedef struct ObjectCounts {
    uint64_t made[KIND_COUNT];
    uint64_t freed[KIND_COUNT];
} ObjectCounts;

/* Like malloc, it leaves the memory as it is. */
static inline void *counted_new(ObjectCounts *counts, ObjectKind kind, size_t size) {
    void *object = malloc(size);
    counts->made[kind] += object != NULL;
    return object;
}

static inline void counted_free(ObjectCounts *counts, ObjectKind kind, void *object) {
    counts->freed[kind] += object != NULL;
    free(object);
}
