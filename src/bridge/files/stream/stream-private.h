/* The state of a stream, which the files of this folder share. */
#pragma once

#include "bridge/files/stream/streams.h"

enum {
    CHUNK_SIZE = 64 << 10,
    /* In a stream, each packet follows its size, which is a little-endian 32-bit number. */
    PACKET_PREFIX_SIZE = 4,
    MAX_PACKET_SIZE = 256 << 10,
};

typedef struct StreamQuota StreamQuota;

typedef struct Stream {
    SharedFd base;
    StreamQuota *quota; /* if this node offered it */
    int fd;
    uid_t sender;
    mode_t type;
    StreamMode mode; /* of the descriptor that was offered */
    bool has_packets;
    LoopWatch watch;
    bool is_pollable;
    IndexEntry by_inode; /* of the end that was handed on; its number is 0 if there is none */

    bool is_reading; /* from the descriptor to the peer */
    uint64_t sent;
    uint64_t credited;
    size_t send_window;
    size_t asked_window;
    Waiter for_room;

    bool is_writing; /* from the peer to the descriptor */
    Buffer pending;
    size_t pending_start; /* the bytes before it are written */
    FileJob *writing;     /* to a file; it has the descriptor meanwhile */
    Waiter for_job;
    size_t unwritten; /* pending, or with the job */
    uint64_t written;
    size_t receive_window;
    size_t wanted_window;
    bool has_ended;
    bool shuts_down;
    bool awaits_end; /* the peer may still send the descriptor back */

    bool is_peeking;   /* see peek.h */
    uint64_t consumed; /* the position up to which bytes have left the offered descriptor */
    Buffer peeked;     /* those sent beyond that; on the accepting side, unread packets' prefixes */
    int earlier_pipe_size; /* the offering side's, if it has enlarged the pipe */
    int receivers_end;     /* the accepting side's: see peek_keep_end; or -1 */
    uint64_t keeps_until;
    bool was_reset;   /* the socket's other end was closed with bytes unread */
    uint64_t dropped; /* the end of bytes that it should have taken back, and could not */
    bool is_draining; /* it has passed on the end; a pipe's `fd` is then open for reading */
    LoopTimer look;
    uint64_t look_interval;

    uint64_t mark;
    List mark_waiters;
    LoopTimer stall;
    bool is_stalled;   /* the other side's reader is, so parcels do not wait for the mark */
    bool ends_in_file; /* which never stalls; its writer's parcels wait for all that it wrote */

    /* The accepting side's: */
    uint64_t marked_at; /* a moment */
    const char *fault;  /* it stays until a parcel of its holder has failed for this reason */
} Stream;

/* Whether the bridge made the descriptor, and shares it with nobody. */
static inline bool stream_is_own(const Stream *stream) {
    return !shared_fd_was_offered_here(&stream->base);
}

static inline bool stream_offers_by_peeking(const Stream *stream) {
    return stream->is_peeking && !stream_is_own(stream);
}

static inline bool stream_writes_to_peers_file(const Stream *stream) {
    return stream->ends_in_file && stream_is_own(stream);
}

static inline size_t stream_room(const Stream *stream) {
    return stream->send_window - (size_t)MIN(stream->sent - stream->credited, stream->send_window);
}

static inline bool stream_may_send(const Stream *stream) {
    return stream->is_reading && stream_room(stream) > 0 && !peer_is_congested(stream->base.peer);
}

static inline size_t stream_pending_size(const Stream *stream) {
    return stream->pending.size - stream->pending_start;
}

/* In streams.c: */
Stream *stream_find(const Peer *peer, uint64_t number);
/* Ends each function that changes a stream, which may be gone afterwards. */
void stream_update(Stream *stream);
void stream_write_some(Stream *stream);
void stream_start_stall(Stream *stream);
void stream_pass_mark(Stream *stream);
