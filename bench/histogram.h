/* Durations in nanoseconds, counted in buckets less than 1% wide. All zeros is an empty one. */
#pragma once

#include <stdint.h>

enum {
    HISTOGRAM_STEP_BITS = 7,
    HISTOGRAM_STEPS = 1 << HISTOGRAM_STEP_BITS, /* buckets for each doubling */
    HISTOGRAM_BUCKETS = 30 * HISTOGRAM_STEPS,   /* the last takes all from a minute up */
};

typedef struct Histogram {
    uint64_t total;
    uint32_t counts[HISTOGRAM_BUCKETS];
} Histogram;

void histogram_add(Histogram *histogram, uint64_t ns);
void histogram_merge(Histogram *into, const Histogram *from);

/* The duration that `percent` of those counted do not exceed; NAN if there are none. */
double histogram_percentile(const Histogram *histogram, unsigned percent);
