/*
 * A thread's nice value. Asking the kernel on each call would cost a system call, so it is
 * remembered for a short while, or until the program is seen to change it.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* All zeros is a fresh one. */
typedef struct Priority {
    pid_t tid; /* 0: the calling thread. Any other is asked about each time */
    uint64_t valid_until;
    uint32_t generation;
    int nice;
    bool knows_floor;
    int floor; /* the lowest value that it may take */
} Priority;

int priority_get(Priority *priority);
/* Goes as far as it may, and not at all if it could not come back. */
void priority_set(Priority *priority, int nice);

/* Some thread's nice value, limits or user have changed. */
void priority_forget(void);
