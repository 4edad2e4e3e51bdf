/* What every part of the bridge needs. It knows none of them; each keeps its own state. */
#pragma once

#include "bridge/drivers/driver.h"
#include "bridge/loop/loop.h"
#include "bridge/session/wire.h"
#include "bridge/util/index.h"
#include "bridge/util/memory.h"
#include "config/config.h"

typedef enum Counter {
    COUNTER_PEERS,
    COUNTER_OBJECTS,
    COUNTER_GRANTS,
    COUNTER_CALLS,
    COUNTER_ONEWAY_CALLS,
    COUNTER_STAGED_PARCELS,
    COUNTER_STREAMS,
    COUNTER_MIRRORS,
    COUNTER_EVENTFDS,
    COUNTER_NAMES,
    N_COUNTERS,
} Counter;

typedef struct Shared {
    Driver *driver;
    Domain domain; /* the driver's context */
    Loop *loop;    /* for descriptors alone; may be NULL if none come */
    const Config *config;
    uint64_t now; /* the owner keeps it current */
    int error;    /* the driver has gone */

    struct Shared *next_context; /* a ring of the bridge's contexts */

    Index peers;  /* those with a session, by name */
    Index quotas; /* by name; binder's serve every context */
    /* This context's part of the bridge's pools: */
    size_t n_waiting_fds;
    size_t waiting_size;
    size_t stream_windows;
    size_t oneway_queued;
    size_t n_exports;
    uint64_t last_moment;
    WireWriter writer;

    size_t alive[N_COUNTERS];
    uint64_t random[32]; /* getrandom gives up to 256 bytes whole */
    size_t n_random;
} Shared;

/*
 * Limits hold for all contexts together. This adds up `amount` over the ring of a Shared or a Peer,
 * with `each` declared as that of one context.
 */
// NOLINTBEGIN(bugprone-macro-parentheses): `each` is a declarator
#define CONTEXTS_TOTAL(each, start, amount)                                                        \
    __extension__({                                                                                \
        const __typeof__(*(start)) *const first_ = (start), *each = first_;                        \
        size_t total_ = 0;                                                                         \
        do                                                                                         \
            total_ += (amount);                                                                    \
        while ((each = each->next_context) != first_);                                             \
        total_;                                                                                    \
    })
// NOLINTEND(bugprone-macro-parentheses)

/* Returns -EBUSY, after logging, if anything that was counted is left. */
int shared_deinit(Shared *shared);

/* Zeroed memory that is counted, so that a leak is a number. */
NEVER_NULL void *shared_allocate(Shared *shared, Counter counter, size_t size);
void shared_release(Shared *shared, Counter counter, void *memory);
const char *counter_name(Counter counter);

/* Moments are numbers that tell which of two events came first, even within one turn. */
static inline uint64_t shared_next_moment(Shared *shared) {
    return ++shared->last_moment;
}

/* Cannot be guessed, and is never 0. */
uint64_t shared_random(Shared *shared);
