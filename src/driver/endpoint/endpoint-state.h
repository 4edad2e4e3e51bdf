/*
 * One open of the device is made of the parts below. Each has a folder, owns its state, and points
 * only to those above it in the structure. One lock guards them all; see wait.h.
 *
 * What arrives is taken off the links by whichever thread is here: one that reads, one that waits,
 * or else the endpoint's own background thread. That thread does what the kernel does while a
 * process is busy elsewhere.
 */
#pragma once

#include "driver/endpoint/calls/calls.h"
#include "driver/endpoint/endpoint.h"
#include "driver/endpoint/membership.h"
#include "driver/endpoint/waiting/cancellation.h"

enum {
    COMMAND_NUMBERS = 32
};

typedef struct CommandCount {
    uint32_t code;
    uint64_t count;
} CommandCount;

struct Endpoint {
    ObjectCounts counts;
    Waits waits;
    BrokerClient broker;
    Threads threads;
    Peers peers;
    ObjectTables tables;
    Calls calls;
    Membership membership;

    bool nonblock;
    uint64_t called_from_other_core_at;
    CommandCount written[COMMAND_NUMBERS];
    CommandCount returned[COMMAND_NUMBERS];
};

static inline Endpoint *endpoint_of(const Thread *thread) {
    return CONTAINER_OF(thread->threads, Endpoint, threads);
}

static inline void endpoint_lock(Endpoint *endpoint) {
    wait_lock(&endpoint->waits);
}

static inline void endpoint_unlock(Endpoint *endpoint) {
    wait_unlock(&endpoint->waits);
}

/* For a program's thread; see cancellation.h. */
static inline int endpoint_enter(Endpoint *endpoint) {
    const int cancel_state = cancel_disable();
    endpoint_lock(endpoint);
    return cancel_state;
}

static inline void endpoint_leave(Endpoint *endpoint, int cancel_state) {
    endpoint_unlock(endpoint);
    cancel_restore(&cancel_state);
}

static inline void command_count(CommandCount *counts, uint32_t code) {
    CommandCount *count = &counts[_IOC_NR(code) % COMMAND_NUMBERS];
    count->code = code;
    count->count++;
}
