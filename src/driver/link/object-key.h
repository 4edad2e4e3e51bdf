/* Names an object to a later servicemanager; see broker/recovery.h. */
#pragma once

#include <stdint.h>

/* It is written to files, so it never changes. */
typedef struct ObjectKey {
    uint64_t open; /* a secret */
    uint64_t serial;
    uint32_t flags;
    uint32_t rejoins; /* when this rises, the owner's handles have all died */
    int32_t pid;      /* the owner's, or 0 if the broker cannot see it */
    uint32_t unused;
} ObjectKey;
