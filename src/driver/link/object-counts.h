/* Objects are counted when made and freed, so that a leak is a number. */
#pragma once

#include "driver/link/control.h"
#include <stdlib.h>

typedef struct Census {
    uint64_t made[KIND_COUNT];
    uint64_t freed[KIND_COUNT];
} Census;

/* Like malloc, it leaves the memory as it is. */
static inline void *census_new(Census *census, ObjectKind kind, size_t size) {
    void *object = malloc(size);
    census->made[kind] += object != NULL;
    return object;
}

static inline void census_free(Census *census, ObjectKind kind, void *object) {
    census->freed[kind] += object != NULL;
    free(object);
}
