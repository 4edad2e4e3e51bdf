/*
 * The page on which a process tells all its peers how to treat it. Only its owner can write to it,
 * so a lie there harms the liar alone.
 *
 * No wake-up is lost because each side writes, fences, then reads: the sender publishes a record
 * and reads the state; the owner changes the state and looks at its links.
 */
#pragma once

#include "driver/link/ring.h"
#include <stdalign.h>

typedef enum ReaderState {
    READER_ASLEEP,   /* ring */
    READER_AWAY,     /* a thread has just left the driver: ring unless it is back at once */
    READER_BUSY,     /* no thread waits for work, and the next to ask will look first */
    READER_WATCHING, /* a thread watches the links */
} ReaderState;

enum {
    PRESENCE_SIZE = 4096,
    READER_MASK = 3,
    PRESENCE_EPOCH = 4,
};

/* Fields that change at different times lie in different cache lines. */
typedef struct Presence {
    /* A ReaderState plus a count of changes: ringing twice for the same value is of no use. */
    alignas(RING_ALIGNMENT) _Atomic uint32_t state;
    /* A node whose oneway call is being served. Freeing that call looks at the links. */
    _Atomic uint64_t serving_oneway;

    alignas(RING_ALIGNMENT) _Atomic uint32_t map_size; /* 0: nothing can be delivered */
    _Atomic uint32_t room;                             /* at least the free bytes in the map */
    _Atomic uint32_t wants_proof;     /* it cannot see who is root; see identity.h */
    _Atomic uint32_t links_per_user;  /* how many links one uid may make to this process */
    _Atomic uint32_t wants_pid_files; /* the broker's pids may mean something else to it */

    alignas(RING_ALIGNMENT) _Atomic uint32_t oneway_bytes; /* taken from the links, not yet freed */
    _Atomic uint32_t unread_fds; /* taken from the links, not yet the program's */
    _Atomic uint32_t links;
} Presence;

static inline ReaderState presence_reader_state(uint32_t state) {
    return (ReaderState)(state & READER_MASK);
}

/* Seven eighths of its limit of open files, for links and unread descriptors together. */
static inline size_t presence_fds_per_user(const Presence *presence) {
    return (size_t)atomic_load_explicit(&presence->links_per_user, memory_order_relaxed) / 6 * 7;
}

/* Orders a store before a later load. ThreadSanitizer has no fences, but takes an exchange. */
static inline void presence_fence(void) {
#ifdef __SANITIZE_THREAD__
    _Atomic int dummy = 0;
    atomic_exchange(&dummy, 1);
#else
    atomic_thread_fence(memory_order_seq_cst);
#endif
}

/* Unless the new state is WATCHING, the owner must look at its links afterwards. */
static inline void presence_publish(Presence *presence, uint32_t *state, ReaderState reader_state) {
    *state = ((*state & ~(uint32_t)READER_MASK) + PRESENCE_EPOCH) | reader_state;
    atomic_store_explicit(&presence->state, *state, memory_order_relaxed);
    if (reader_state != READER_WATCHING)
        presence_fence();
}
