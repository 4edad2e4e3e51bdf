#include "histogram.h"

#include "base/macros.h"
#include <math.h>

void histogram_add(Histogram *histogram, uint64_t ns) {
    const int shift = 63 - __builtin_clzll(ns | HISTOGRAM_STEPS) - HISTOGRAM_STEP_BITS;
    const uint64_t bucket = (uint64_t)shift * HISTOGRAM_STEPS + (ns >> shift);
    histogram->counts[MIN(bucket, HISTOGRAM_BUCKETS - 1)]++;
    histogram->total++;
}

void histogram_merge(Histogram *into, const Histogram *from) {
    for (size_t i = 0; i < HISTOGRAM_BUCKETS; i++)
        into->counts[i] += from->counts[i];
    into->total += from->total;
}

static double bucket_middle(uint64_t bucket) {
    const uint64_t shift = MAX(bucket / HISTOGRAM_STEPS, 1) - 1;
    const uint64_t lowest = (bucket - shift * HISTOGRAM_STEPS) << shift;
    return (double)lowest + (double)((UINT64_C(1) << shift) - 1) / 2;
}

double histogram_percentile(const Histogram *histogram, unsigned percent) {
    uint64_t seen = 0;
    for (size_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        seen += histogram->counts[i];
        if (seen > 0 && seen * 100 >= histogram->total * percent)
            return bucket_middle(i);
    }
    return NAN;
}
