/* Time in nanoseconds. It is monotonic unless another clock is named. */
#pragma once

#include <stdint.h>
#include <time.h>

#define NS_PER_US UINT64_C(1000)
#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_SECOND UINT64_C(1000000000)

static inline uint64_t timespec_ns(struct timespec time) {
    return (uint64_t)time.tv_sec * NS_PER_SECOND + (uint64_t)time.tv_nsec;
}

static inline struct timespec timespec_of(uint64_t ns) {
    return (struct timespec){(time_t)(ns / NS_PER_SECOND), (long)(ns % NS_PER_SECOND)};
}

static inline uint64_t clock_ns(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return timespec_ns(now);
}

static inline uint64_t clock_now(void) {
    return clock_ns(CLOCK_MONOTONIC);
}

/* The same clock for a fraction of the cost, up to a timer tick behind. */
static inline uint64_t clock_now_coarse(void) {
    return clock_ns(CLOCK_MONOTONIC_COARSE);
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
