/* What a peer or a local program can make the bridge hold. docs/cluster.md states each. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    MAX_PARCEL_SIZE = 7 << 20, /* data, buffers and copies of files together */
    /* Entries in the offsets, and likewise attachments. No receive map has room for more. */
    MAX_PARCEL_ITEMS = 1 << 17,
    MAX_PARCEL_ITEMS_AT_FIRST = 1024, /* without ABILITY_MANY_OBJECTS */
    MAX_PARCEL_FDS = 1024,
    MAX_HOPS = 16,     /* relays that a call may pass */
    MAX_NESTING = 256, /* calls of one chain that are open on one host */
    MAX_KERNEL_PROXIES = 16384,

    /* Pools that the sessions share: */
    MAX_CALLS = 16384,              /* two-way calls in flight */
    MAX_WAITING_FDS = 65536,        /* descriptors in parcels that have not gone on yet */
    MAX_WAITING_SIZE = 512 << 20,   /* bytes of calls and replies that wait */
    MAX_STREAM_WINDOWS = 256 << 20, /* what streams' windows have grown by */

    /* Pools of each session that its objects share: */
    MAX_PEER_CALLS = 4096, /* in each direction */
    MAX_PEER_STREAMS = 1024,

    /* For each session: */
    MAX_PEER_MIRRORS = 8192,   /* a pool that the users who send files share */
    MAX_PEER_EVENTFDS = 16384, /* likewise */
    MIRROR_WINDOW = 64 << 20,  /* changes to files, sent and not yet applied */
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

    STREAM_WINDOW = 128 << 10, /* at first */
    MAX_STREAM_WINDOW = 32 << 20,
};

#define MAX_FILE_SIZE ((uint64_t)16 << 30)

/*
 * Whether a user of a pool may take `more`. It may hold no more than was free, so each that is
 * stuck leaves about half of what it found to the others. `all` includes `own`.
 */
static inline bool pool_has_room(size_t pool, size_t all, size_t own, size_t more) {
    return all + own + more <= pool;
}
