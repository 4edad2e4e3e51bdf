/* What a peer or a local program can make the bridge hold. docs/cluster.md states each. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum {
    MAX_PARCEL_SIZE = 7 << 20, /* data, buffers and copies of files together */
    MAX_PARCEL_ITEMS = 1024,   /* entries in the offsets, and likewise attachments */
    MAX_HOPS = 16,             /* relays that a call may pass */
    MAX_NESTING = 256,         /* calls of one chain that are open on one host */
    MAX_KERNEL_PROXIES = 16384,

    /* Pools that the sessions share: */
    MAX_CALLS = 16384,            /* two-way calls in flight */
    MAX_WAITING_FDS = 65536,      /* descriptors in parcels that have not gone on yet */
    MAX_WAITING_SIZE = 512 << 20, /* bytes of calls and replies that wait */

    /* Pools of each session that its objects share: */
    MAX_PEER_CALLS = 4096, /* in each direction */
    MAX_PEER_STREAMS = 1024,

    /* For each session: */
    MAX_PEER_OBJECTS = 1 << 18,
    MAX_PEER_CLAIMS = 1 << 18, /* that it has not answered */
    MAX_PEER_NAMES = 1 << 16,
    MAX_PEER_STAGED = 1 << 19,        /* attachments whose parcels have yet to come */
    ONEWAY_PEER_WINDOW = 64 << 20,    /* oneway calls sent and not yet taken */
    ONEWAY_OBJECT_WINDOW = 256 << 10, /* the same for one object, on a short path */

    /* An object's local senders are refused from the first mark until the second. */
    ONEWAY_QUEUE_HIGH = 512 << 10,
    ONEWAY_QUEUE_LOW = 256 << 10,
    /* With so much in all queues, those of any object that has a queue are refused. */
    ONEWAY_TOTAL_HIGH = 128 << 20,
    /* Calls that come in spite of a refusal are dropped beyond these. */
    ONEWAY_QUEUE_MAX = 64 << 20,
    ONEWAY_TOTAL_MAX = 512 << 20,

    STREAM_WINDOW = 128 << 10,
};

/*
 * Whether a user of a pool may take `more`. It may hold no more than was free, so each that is
 * stuck leaves about half of what it found to the others. `all` includes `own`.
 */
static inline bool pool_has_room(size_t pool, size_t all, size_t own, size_t more) {
    return all + own + more <= pool;
}
