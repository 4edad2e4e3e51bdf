#include "base/clock.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/files/open-file.h"
#include "bridge/files/stream/peek.h"
#include "bridge/files/stream/stream-io.h"
#include <sys/ioctl.h>
#include <sys/socket.h>

/* A caller may read only after its call has returned, so a reply does not wait for ever. */
#define STALL_NS (5 * NS_PER_SECOND)
#define FIRST_LOOK_NS (250 * NS_PER_US)
#define LAST_LOOK_NS (250 * NS_PER_MS)

struct StreamQuota {
    IndexEntry by_number;
    size_t n_streams;
};

typedef struct PeerStreams {
    size_t n_streams;
    Index quotas;
    Index handed_on; /* by inode */
} PeerStreams;

static const SharedFdOps ops;
static PeerKey peer_key;

static PeerStreams *peer_streams(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

void streams_begin_session(Peer *peer) {
    peer_add_state(peer, &peer_key, sizeof(PeerStreams));
}

size_t streams_count(const Peer *peer) {
    return peer_streams(peer)->n_streams;
}

Stream *stream_find(const Peer *peer, uint64_t number) {
    SharedFd *base = shared_fd_find(peer, number, &ops);
    return base ? CONTAINER_OF(base, Stream, base) : NULL;
}

static void stream_free(Stream *stream) {
    Peer *peer = stream->base.peer;
    PeerStreams *state = peer_streams(peer);
    shared_fd_deinit(&stream->base);
    state->n_streams--;
    if (stream->by_inode.number)
        index_remove(&state->handed_on, &stream->by_inode);
    loop_watch_stop(&stream->watch);
    loop_timer_stop(&stream->stall);
    loop_timer_stop(&stream->look);
    waiter_cancel(&stream->for_room);
    if (stream->quota && --stream->quota->n_streams == 0) {
        index_remove(&state->quotas, &stream->quota->by_number);
        free(stream->quota);
    }
    stream_release_window(stream);
    file_job_abandon(&stream->writing);
    peek_finish(stream);
    guarded_close(&stream->fd, stream->sender);
    buffer_deinit(&stream->pending);
    waiters_resume(&stream->mark_waiters);
    shared_release(peer->shared, COUNTER_STREAMS, stream);
}

static bool reports_reads(const Stream *stream) {
    return stream->is_peeking && stream_is_own(stream);
}

void stream_start_stall(Stream *stream) {
    loop_timer_set(&stream->stall,
                   MIN(stream->stall.deadline, stream->base.peer->shared->now + STALL_NS));
}

/* Only the side that writes can tell a reader that has stalled from a network that has. */
static void watch_for_stall(Stream *stream, bool has_written) {
    if (!peer_can(stream->base.peer, ABILITY_DESCRIPTORS) || stream->ends_in_file)
        return;
    if (has_written)
        loop_timer_stop(&stream->stall);
    if (stream_has_output(stream))
        stream_start_stall(stream);
}

void stream_write_some(Stream *stream) {
    const uint64_t before = stream->written;
    if (reports_reads(stream))
        peek_report(stream);
    const bool takes_more = stream_write_pending(stream);
    if (reports_reads(stream) && stream->written > before)
        stream->look_interval = 0;
    watch_for_stall(stream, stream->written > before);
    if (!takes_more) {
        stream_stop_writing(stream);
    } else if (stream->has_ended && stream->unwritten == 0 && reports_reads(stream)) {
        peek_drain(stream);
    } else if (stream->has_ended && stream->unwritten == 0) {
        if (S_ISSOCK(stream->type) && (stream_is_own(stream) || stream->shuts_down))
            shutdown(stream->fd, SHUT_WR);
        stream->is_writing = false;
    }
}

static LoopWatchCallback on_ready;

static int update_watch(Stream *stream) {
    const uint32_t events =
        (stream_may_send(stream) ? EPOLLIN : 0) | (stream_has_output(stream) ? EPOLLOUT : 0);
    /* A hang-up is reported whatever is asked for, and matters only while writing. */
    if (!events && (!stream->is_writing || stream->is_draining)) {
        loop_watch_stop(&stream->watch);
        return 0;
    }
    /* Bytes that were only looked at keep the descriptor readable. */
    const uint32_t trigger = stream_offers_by_peeking(stream) ? EPOLLET : 0;
    if (stream->watch.loop)
        return loop_watch_change(&stream->watch, events | trigger);
    return loop_watch_start(&stream->watch, stream->base.peer->shared->loop, stream->fd,
                            events | trigger, on_ready);
}

static void update_look(Stream *stream) {
    const uint64_t first = stream_is_own(stream) ? FIRST_LOOK_NS : LAST_LOOK_NS;
    stream->look_interval = MAX(stream->look_interval, first);
    shared_fd_set_synced(
        &stream->base, stream->fault || stream_writes_to_peers_file(stream) ||
                           (stream_is_own(stream) ? peek_has_unread(stream) : stream->is_peeking));
    if (stream->fault)
        loop_timer_set(&stream->look, MIN(stream->look.deadline,
                                          stream->base.peer->shared->now + HOLDER_CHECK_NS));
    if (peek_has_unread(stream) || stream->receivers_end >= 0)
        loop_timer_set(&stream->look, MIN(stream->look.deadline,
                                          stream->base.peer->shared->now + stream->look_interval));
}

void stream_update(Stream *stream) {
    Peer *peer = stream->base.peer;
    /* Files and /dev/null cannot be watched. They give nothing to read. */
    const bool has_failed = stream->is_pollable && update_watch(stream) < 0;
    if (has_failed && stream->is_writing)
        stream_stop_writing(stream);
    if ((has_failed || !stream->is_pollable) && stream->is_reading)
        stream_stop_reading(stream);
    if (stream->is_reading && peer_is_congested(peer))
        waiter_wait(&stream->for_room, &peer->waiters);
    update_look(stream);
    if (!stream->is_reading && !stream->is_writing && stream->credited == stream->sent &&
        !stream_offers_by_peeking(stream) && !stream->awaits_end && !stream->fault)
        stream_free(stream);
}

static void on_ready(LoopWatch *watch, uint32_t events) {
    Stream *stream = CONTAINER_OF(watch, Stream, watch);
    const bool is_broken = events & (EPOLLHUP | EPOLLERR);
    if (reports_reads(stream))
        peek_report(stream);
    if (stream->is_writing && is_broken && !stream->is_draining)
        stream_stop_writing(stream);
    else if (stream->is_writing && (events & EPOLLOUT))
        stream_write_some(stream);
    if (stream_may_send(stream) && (is_broken || (events & EPOLLIN))) {
        if (stream_offers_by_peeking(stream))
            peek_offer(stream);
        else
            stream_read_some(stream);
    }
    stream_update(stream);
}

static void on_room(Waiter *waiter) {
    stream_update(CONTAINER_OF(waiter, Stream, for_room));
}

static void on_written(Waiter *waiter) {
    Stream *stream = CONTAINER_OF(waiter, Stream, for_job);
    stream_write_some(stream);
    stream_update(stream);
}

static void on_look(LoopTimer *timer) {
    Stream *stream = CONTAINER_OF(timer, Stream, look);
    stream->look_interval = MIN(2 * stream->look_interval, LAST_LOOK_NS);
    if (stream->fault && !shared_fd_has_known_holder(&stream->base))
        stream->fault = NULL;
    if (stream_offers_by_peeking(stream))
        peek_offer(stream);
    else if (stream_is_own(stream) && stream->is_writing)
        stream_write_some(stream);
    peek_review_end(stream);
    stream_update(stream);
}

/* For changes that are made while a parcel is being sent, when nothing may be resumed. */
static void update_soon(Stream *stream) {
    loop_timer_set(&stream->look, stream->base.peer->shared->now);
}

static void sync_file(Stream *stream, SyncRequest *request) {
    Peer *peer = stream->base.peer;
    const uint64_t number = shared_fd_number(&stream->base);
    if (stream->marked_at < request->moment) {
        stream->marked_at = shared_next_moment(peer->shared);
        stream_set_mark(peer, number);
    }
    request->must_wait |= stream_wait_for_mark(peer, number, request->waiter);
}

static void on_sync(SharedFd *base, SyncRequest *request) {
    Stream *stream = CONTAINER_OF(base, Stream, base);
    if (stream_writes_to_peers_file(stream))
        sync_file(stream, request);
    else if (stream_offers_by_peeking(stream))
        peek_offer(stream);
    else
        peek_report(stream);
    if (stream->fault && shared_fd_is_known_to(base, request->sender)) {
        request->error = stream->fault;
        stream->fault = NULL;
    }
    update_soon(stream);
}

static void refuse(Peer *peer, uint64_t number) {
    stream_send_end(peer, number, false);
    PEER_SEND_NUMBERS(peer, MESSAGE_STREAM_STOP, number);
}

static void on_cut(SharedFd *base) {
    refuse(base->peer, shared_fd_number(base));
    stream_free(CONTAINER_OF(base, Stream, base));
}

static const SharedFdOps ops = {on_sync, on_cut};

void stream_pass_mark(Stream *stream) {
    stream->mark = 0;
    waiters_resume(&stream->mark_waiters);
}

static void on_stall(LoopTimer *timer) {
    Stream *stream = CONTAINER_OF(timer, Stream, stall);
    Peer *peer = stream->base.peer;
    if (!peer_can(peer, ABILITY_DESCRIPTORS))
        stream_pass_mark(stream);
    else if (stream_has_output(stream))
        PEER_SEND_NUMBERS(peer, MESSAGE_STREAM_CREDIT, shared_fd_number(&stream->base), 0);
}

static Stream *stream_new(Peer *peer, uint64_t number, int fd, uid_t sender, DescriptorKind kind) {
    Stream *stream = shared_allocate(peer->shared, COUNTER_STREAMS, sizeof *stream);
    shared_fd_init(&stream->base, &ops, peer, number);
    peer_streams(peer)->n_streams++;
    stream->fd = fd;
    stream->receivers_end = -1;
    stream->sender = sender;
    stream->type = file_cached_status(fd).stx_mode;
    stream->mode = kind.mode;
    stream->has_packets = kind.flags & DESCRIPTOR_PACKETS;
    stream->is_peeking = kind.flags & DESCRIPTOR_PEEKED;
    stream->ends_in_file = (kind.flags & DESCRIPTOR_FILE) && kind.mode == STREAM_WRITABLE;
    stream->base.is_on_fuse = stream_writes_to_peers_file(stream) && (kind.flags & DESCRIPTOR_FUSE);
    stream->is_pollable =
        S_ISFIFO(stream->type) || S_ISSOCK(stream->type) || (S_ISCHR(stream->type) && isatty(fd));
    stream->is_reading = kind.mode & (stream_is_own(stream) ? STREAM_WRITABLE : STREAM_READABLE);
    stream->is_writing = kind.mode & (stream_is_own(stream) ? STREAM_READABLE : STREAM_WRITABLE);
    stream->send_window = stream->asked_window = stream->receive_window = STREAM_WINDOW;
    waiter_init(&stream->for_room, on_room);
    waiter_init(&stream->for_job, on_written);
    list_init(&stream->mark_waiters);
    loop_timer_init(&stream->stall, peer->shared->loop, on_stall);
    loop_timer_init(&stream->look, peer->shared->loop, on_look);
    return stream;
}

bool streams_have_room(const Peer *peer, uint64_t quota, size_t count) {
    const StreamQuota *own = INDEX_FIND(&peer_streams(peer)->quotas, quota, StreamQuota, by_number);
    return pool_has_room(MAX_PEER_STREAMS, CONTEXTS_TOTAL(each, peer, streams_count(each)),
                         own ? own->n_streams : 0, count);
}

/*
 * Pipes and sockets each have one file system, whose inode numbers have 32 bits. Those wrap around,
 * so another user can make a pipe with the number of one of ours.
 */
static uint64_t inode_key(int fd) {
    struct statx status;
    return statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO | STATX_UID, &status) == 0 &&
                   status.stx_uid == geteuid() && status.stx_dev_major == 0 &&
                   status.stx_ino <= UINT32_MAX
               ? (uint64_t)status.stx_dev_minor << 32 | status.stx_ino
               : 0;
}

/* What is known of the file, if this is the pipe that this node has made for another node's. */
static DescriptorFlags flags_of_file_behind(Shared *shared, int fd) {
    const uint64_t key = inode_key(fd);
    INDEX_FOR_EACH (peer, &shared->peers, Peer, by_name) {
        const Stream *stream = INDEX_FIND(&peer_streams(peer)->handed_on, key, Stream, by_inode);
        if (stream && stream->ends_in_file)
            return DESCRIPTOR_FILE | (stream->base.is_on_fuse ? DESCRIPTOR_FUSE : 0);
    }
    return 0;
}

uint64_t stream_offer(Peer *peer, uint64_t parcel, uint64_t quota, int fd, uid_t sender,
                      DescriptorKind kind) {
    StreamQuota *own = INDEX_FIND(&peer_streams(peer)->quotas, quota, StreamQuota, by_number);
    if (!own) {
        own = memory_zeroed(sizeof *own);
        index_add(&peer_streams(peer)->quotas, &own->by_number, quota);
    }
    own->n_streams++;
    const mode_t type = file_cached_status(fd).stx_mode;
    if (peer_can(peer, ABILITY_DESCRIPTORS))
        kind.flags |= (peek_is_possible(type, kind.mode) ? DESCRIPTOR_PEEKED : 0) |
                      (S_ISREG(type) ? DESCRIPTOR_FILE : flags_of_file_behind(peer->shared, fd));
    const uint64_t number = shared_fd_next_number(peer);
    PEER_SEND_NUMBERS(peer, MESSAGE_ATTACH_STREAM, parcel, number, kind.mode, kind.flags);
    Stream *stream = stream_new(peer, number, fd, sender, kind);
    stream->quota = own;
    if (stream->is_peeking)
        peek_offer(stream);
    stream_update(stream);
    return number;
}

static int make_ends(int ends[2], DescriptorKind kind) {
    if (kind.mode != STREAM_DUPLEX)
        return pipe2(ends, O_CLOEXEC);
    /* A datagram socket would not tell when the receiver has closed it. */
    const int type = kind.flags & DESCRIPTOR_PACKETS ? SOCK_SEQPACKET : SOCK_STREAM;
    return socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, ends);
}

void stream_accept(Peer *peer, WireReader *fields, Arrival *arrival) {
    const uint64_t number = shared_fd_read_new_number(peer, fields);
    DescriptorKind kind = {FORM_STREAM, shared_fd_read_mode(fields), 0};
    kind.flags = wire_left(fields) ? wire_get_u32(fields) : 0;
    if (((kind.flags & DESCRIPTOR_PACKETS) && kind.mode != STREAM_DUPLEX) ||
        ((kind.flags & DESCRIPTOR_PEEKED) && kind.mode == STREAM_WRITABLE))
        wire_fail(fields, "a stream's flags do not suit its direction");
    if (wire_error(fields))
        return;
    int ends[2];
    /* Both sides may fill the pool at the same time. */
    if (!arrival->has_room ||
        CONTEXTS_TOTAL(each, peer, streams_count(each)) >= 2 * (size_t)MAX_PEER_STREAMS ||
        make_ends(ends, kind) < 0) {
        refuse(peer, number);
        return;
    }
    const int theirs = kind.mode == STREAM_WRITABLE;
    fcntl(ends[!theirs], F_SETFL, O_NONBLOCK);
    open_file_set_flags(ends[theirs], kind.flags);
    Stream *stream = stream_new(peer, number, ends[!theirs], UNKNOWN_SENDER, kind);
    const uint64_t key = inode_key(ends[theirs]);
    if (key && !index_find(&peer_streams(peer)->handed_on, key))
        index_add(&peer_streams(peer)->handed_on, &stream->by_inode, key);
    arrival->keeps_open = stream->is_peeking && S_ISSOCK(stream->type);
    if (arrival->keeps_open)
        peek_keep_end(stream, ends[theirs]);
    arrival->fd = ends[theirs];
    arrival->number = number;
    stream_update(stream);
}

uint64_t stream_find_returnable(const Peer *peer, int fd, StreamMode mode) {
    const Stream *stream =
        INDEX_FIND(&peer_streams(peer)->handed_on, inode_key(fd), Stream, by_inode);
    /* Bytes that were read ahead are in this descriptor, and no longer in the peer's. */
    if (!stream || !peer_can(peer, ABILITY_DESCRIPTORS) || stream->mode != mode ||
        !(mode & STREAM_READABLE ? stream->is_peeking : stream->is_reading))
        return 0;
    return shared_fd_number(&stream->base);
}

void stream_take_back(Peer *peer, WireReader *fields, Arrival *arrival) {
    const Stream *stream = stream_find(peer, shared_fd_read_number(fields));
    if (wire_error(fields) || !stream || stream_is_own(stream) || !arrival->has_room)
        return;
    /* The peer cannot know of every reason to read ahead. */
    if ((stream->mode & STREAM_READABLE) && !stream->is_peeking)
        return;
    arrival->fd =
        fcntl(stream->writing ? file_job_fd(stream->writing) : stream->fd, F_DUPFD_CLOEXEC, 0);
    arrival->origins = &stream->base.origins;
}

void stream_set_mark(Peer *peer, uint64_t number) {
    Stream *stream = stream_find(peer, number);
    if (!stream)
        return;
    /* The count of unread bytes leaves out the packets' prefixes. */
    if (stream->has_packets) {
        peek_report(stream);
        while (stream_may_send(stream) && stream_read_some(stream))
            continue;
        update_soon(stream);
    }
    int unread = 0;
    if (stream->is_reading && ioctl(stream->fd, FIONREAD, &unread) < 0)
        unread = 0;
    stream->mark = stream->sent + (size_t)unread;
}

bool stream_wait_for_mark(Peer *peer, uint64_t number, Waiter *waiter) {
    Stream *stream = stream_find(peer, number);
    if (!stream || stream->credited >= stream->mark || stream->is_stalled)
        return false;
    if (!peer_can(peer, ABILITY_DESCRIPTORS))
        stream_start_stall(stream);
    waiter_wait(waiter, &stream->mark_waiters);
    return true;
}
