/*
 * Round trips over random interfaces. random-interface.c writes the interfaces, and for each a
 * service whose handlers pass their arguments to the generated client. round-trip.c sends random
 * parcels through both, and expects the same bytes at the other end.
 */
#pragma once

#include <bindermesh/bindermesh.h>

typedef struct Forwarder {
    const bm_interface *interface;
    const void *handlers;
} Forwarder;

/* Ends with one that has no interface. */
extern const Forwarder forwarders[];

/* The userdata of a forwarder's object. */
typedef struct Forwarding {
    bm_object *target;
    bm_parcel *reply; /* holds the results until they have been sent back */
} Forwarding;

/* SplitMix64. */
static inline uint64_t random_next(uint64_t *state) {
    uint64_t bits = *state += 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

static inline unsigned random_below(uint64_t *state, unsigned limit) {
    return (unsigned)(random_next(state) % limit);
}
