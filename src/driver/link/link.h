/*
 * What joins two processes, or a process and the broker: a ring each way in one sealed memfd, a
 * view of the other side's presence, and one stream socket.
 *
 * The socket is the doorbell, carries descriptors, and hangs up when the other side dies. A ring
 * of the doorbell is a zero byte; anything else that travels there rides on a LINK_CARRIER byte.
 * Unlike a shared eventfd, a socket cannot be made to block the ringer, and one descriptor per link
 * lets a service have about as many clients as it may have files.
 */
#pragma once

#include "driver/link/presence.h"
#include "driver/link/private-table.h"
#include "driver/link/ring.h"
#include <sys/socket.h>

enum {
    LINK_HEADER_SIZE = 65536, /* whole pages on every machine; only the first is touched */
    LINK_PEER_SEGMENT = 8 << 20,
    LINK_BROKER_SEGMENT = 32 << 20,
    LINK_CARRIER = 1,
    /* A socket holds a few hundred single bytes, so reading them can wait this long. */
    LINK_DRAIN_AFTER = 32,
    LINK_DRAIN_SIZE = 1024,
};

/* Written by one side. The totals are of what the other side sent, and may wrap. */
typedef struct LinkSide {
    alignas(RING_ALIGNMENT) _Atomic uint64_t progress;
    _Atomic uint32_t oneway_bytes_taken;
    _Atomic uint32_t oneway_bytes_freed;
    _Atomic uint32_t oneway_calls_freed;
    _Atomic uint32_t fds_taken;
    _Atomic uint32_t fds_passed_on;
    alignas(
        RING_ALIGNMENT) _Atomic uint32_t doorbells; /* bytes that this side sent on the socket */
} LinkSide;

typedef struct Link {
    int socket;
    PrivateTable *table; /* where `socket` is; link_init leaves it NULL */
    uint8_t *memory;     /* NULL: the link is closed */
    bool is_windowed;    /* otherwise `memory` maps the rings too */
    LinkSide *mine;
    const LinkSide *theirs;
    const Presence *presence; /* the other side's */
    Ring out;
    Ring in;
    uint32_t doorbells_sent;
    uint32_t doorbells_drained;
    uint32_t rung_for; /* the presence state at the last ring */
    size_t slot;       /* in the inbox */
    int cpu;           /* where the other side wrote its latest record */
} Link;

static inline size_t link_memory_size(size_t segment_size) {
    return LINK_HEADER_SIZE + 4 * segment_size;
}

static inline bool link_is_open(const Link *link) {
    return link->memory != NULL;
}

static inline bool link_has_news(const Link *link) {
    return link_is_open(link) &&
           atomic_load_explicit(ring_head(&link->in), memory_order_relaxed) != 0;
}

typedef struct LinkOptions {
    size_t segment_size;
    bool first;            /* the two sides differ in this */
    bool prefers_windows;  /* they take little address space, but four more mappings */
    uint64_t clock_offset; /* as in Ring */
} LinkOptions;

/* On success the link owns `socket`, and never the memfds. */
int link_init_as(Link *link, int socket, int memory_fd, int presence_fd, LinkOptions options);
/* As the broker does it: mapped whole, and on the broker's clock. */
int link_init(Link *link, int socket, int memory_fd, int presence_fd, size_t segment_size,
              bool first);
void link_deinit(Link *link);

/* Publishes a record of one or two parts without ringing. -ENOSPC: the reader is far behind. */
int link_write(Link *link, unsigned type, const void *head, size_t head_size, const void *tail,
               size_t tail_size);

/* The other side's presence state, read in the right order after a record was published. */
uint32_t link_look(const Link *link);
/* Rings unless `state` shows that it is of no use. */
void link_ring(Link *link, uint32_t state);
/* Call on each wake-up by the socket: now and then it takes the doorbell bytes off. */
void link_drain(Link *link);
bool link_has_hung_up(const Link *link);
/* Both sides then see a hang-up. */
void link_shut_down(const Link *link);

/* Never wait. What is sent must be announced by a record, and is fetched when that is read. */
int link_send_fds(Link *link, const int *fds, size_t count);
/*
 * As link_receive_fds, for any thread. `*in_table` says whether the numbers are the table's or the
 * calling thread's. Unexpected ones are charged to `sender`.
 */
int link_fetch_fds(Link *link, uid_t sender, int *fds, size_t count, bool *in_table);

/* These two are for a thread in the link's table. This one is true if a carrier is next. */
bool link_skip_doorbells(Link *link);
/* -EBADMSG: there is no such batch. -EMFILE: it is gone, since it found no room. */
int link_receive_fds(Link *link, int *fds, size_t count);

/* These three are for a socket that a stranger writes to. */
void link_socket_init(int socket);
/* Bytes with exactly `count` descriptors, or -errno. */
ssize_t link_socket_receive(int socket, void *bytes, size_t size, int *fds, size_t count);
/* Ends the connection, even if a child has a copy of the socket. */
void link_socket_close(int *socket);
