/* Monotonic time, in nanoseconds. */
#pragma once

#include <stdint.h>
#include <time.h>

#define NS_PER_US UINT64_C(1000)
#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_SECOND UINT64_C(1000000000)

static inline uint64_t clock_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_SECOND + (uint64_t)now.tv_nsec;
}

/* The same clock for a fraction of the cost, up to a timer tick behind. */
static inline uint64_t clock_now_coarse(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return (uint64_t)now.tv_sec * NS_PER_SECOND + (uint64_t)now.tv_nsec;
}

/* The timeout for poll or epoll_wait that ends at the deadline; UINT64_MAX means never. */
static inline int clock_timeout_ms(uint64_t deadline, uint64_t now) {
    if (deadline == UINT64_MAX)
        return -1;
    if (deadline <= now)
        return 0;
    const uint64_t ms = (deadline - now + NS_PER_MS - 1) / NS_PER_MS;
    return ms > INT32_MAX ? INT32_MAX : (int)ms;
}

/* What two processes compare, to find how far their time name spaces have moved their clocks. */
typedef struct ClockReading {
    uint64_t now;
    uint64_t wall_lead; /* the wall clock, which no name space moves, minus this one; 0: unknown */
} ClockReading;

ClockReading clock_read(void);
/* What to add to our clock, modulo 2^64, to get theirs. They read it between our two readings. */
uint64_t clock_offset(ClockReading before, ClockReading theirs, ClockReading after);
