#include "bridge/files/streams.h"
#include "base/clock.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/blocking/file-worker.h"
#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>

/* A caller may read only after its call has returned, so a reply does not wait for ever. */
#define STALL_NS (5 * NS_PER_SECOND)

enum {
    CHUNK_SIZE = 64 << 10
};

typedef struct StreamQuota {
    IndexEntry by_number;
    size_t n_streams;
} StreamQuota;

typedef struct Stream {
    Peer *peer;
    StreamQuota *quota; /* if this node offered it */
    IndexEntry by_number;
    Origins origins;
    int fd;
    uid_t sender;
    mode_t type;
    bool is_own; /* the bridge made it, and shares it with nobody */
    LoopWatch watch;
    bool is_pollable;

    bool is_reading; /* from the descriptor to the peer */
    uint64_t sent;
    uint64_t credited;
    Waiter for_room;

    bool is_writing; /* from the peer to the descriptor */
    Buffer pending;
    FileJob *writing; /* to a file; it has the descriptor meanwhile */
    Waiter for_job;
    size_t unwritten; /* pending, or with the job */
    bool has_ended;
    bool shuts_down;

    uint64_t mark;
    List mark_waiters;
    LoopTimer stall;
} Stream;

typedef struct PeerStreams {
    Index streams;
    Index quotas;
} PeerStreams;

static PeerKey peer_key;

static PeerStreams *peer_streams(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

void streams_begin_session(Peer *peer) {
    peer_add_state(peer, &peer_key, sizeof(PeerStreams));
}

size_t streams_count(const Peer *peer) {
    return index_count(&peer_streams(peer)->streams);
}

static Stream *stream_find(const Peer *peer, uint64_t number) {
    return INDEX_FIND(&peer_streams(peer)->streams, number, Stream, by_number);
}

static void stream_free(Stream *stream) {
    index_remove(&peer_streams(stream->peer)->streams, &stream->by_number);
    loop_watch_stop(&stream->watch);
    loop_timer_stop(&stream->stall);
    waiter_cancel(&stream->for_room);
    if (stream->quota && --stream->quota->n_streams == 0) {
        index_remove(&peer_streams(stream->peer)->quotas, &stream->quota->by_number);
        free(stream->quota);
    }
    file_job_abandon(&stream->writing);
    guarded_close(&stream->fd, stream->sender);
    buffer_deinit(&stream->pending);
    origins_deinit(&stream->origins);
    waiters_resume(&stream->mark_waiters);
    shared_release(stream->peer->shared, COUNTER_STREAMS, stream);
}

/*
 * The open file is shared with its owner, who must not find it non-blocking. Where the kernel has
 * no flag for one call, the flag is set for just as long as the call takes.
 */
static ssize_t move_bytes(const Stream *stream, void *bytes, size_t size, bool writes) {
    const int fd = stream->fd;
    const struct iovec vector = {bytes, size};
    if (S_ISSOCK(stream->type))
        return writes ? send(fd, bytes, size, MSG_DONTWAIT | MSG_NOSIGNAL)
                      : recv(fd, bytes, size, MSG_DONTWAIT);
    if (stream->is_own || !stream->is_pollable)
        return (writes ? writev : readv)(fd, &vector, 1);
    ssize_t n = (writes ? pwritev2 : preadv2)(fd, &vector, 1, -1, RWF_NOWAIT);
    if (n >= 0 || (errno != EOPNOTSUPP && errno != ENOSYS))
        return n;
    const int flags = fcntl(fd, F_GETFL);
    if (flags < 0 || fcntl(fd, F_SETFL, flags | O_NONBLOCK) < 0)
        return -1;
    n = (writes ? writev : readv)(fd, &vector, 1);
    const int error = errno;
    fcntl(fd, F_SETFL, flags);
    errno = error;
    return n;
}

static bool would_block(ssize_t result) {
    return result < 0 && (errno == EAGAIN || errno == EINTR);
}

static uint64_t channel_of_stream(uint64_t number) {
    return channel_of(CHANNEL_STREAM, number);
}

static void send_end(Peer *peer, uint64_t number, bool shuts_down) {
    WireWriter *writer = peer_begin(peer, MESSAGE_STREAM_END, 2);
    wire_put_uint(writer, number);
    wire_put_bool(writer, shuts_down);
    peer_send_on(peer, channel_of_stream(number), (WireBytes){0});
}

static void stop_reading(Stream *stream) {
    /* Closing one copy of a socket ends nothing for its other holders; shutting it down does. */
    struct pollfd state = {.fd = stream->fd};
    const bool is_closed = poll(&state, 1, 0) > 0 && (state.revents & POLLHUP);
    send_end(stream->peer, stream->by_number.number, !is_closed);
    stream->is_reading = false;
}

static void stop_writing(Stream *stream) {
    PEER_SEND_NUMBERS(stream->peer, MESSAGE_STREAM_STOP, stream->by_number.number);
    stream->is_writing = false;
    buffer_deinit(&stream->pending);
}

static bool may_read(const Stream *stream) {
    return stream->is_reading && stream->sent - stream->credited < STREAM_WINDOW &&
           !peer_is_congested(stream->peer);
}

static void read_some(Stream *stream) {
    uint8_t chunk[CHUNK_SIZE];
    const size_t room = STREAM_WINDOW - (stream->sent - stream->credited);
    blocking_guard_begin();
    const ssize_t n = move_bytes(stream, chunk, MIN(room, sizeof chunk), false);
    blocking_guard_end();
    if (would_block(n))
        return;
    if (n <= 0) {
        stop_reading(stream);
        return;
    }
    stream->sent += (size_t)n;
    WireWriter *writer = peer_begin(stream->peer, MESSAGE_STREAM_DATA, 2);
    wire_put_uint(writer, stream->by_number.number);
    wire_put_bin_header(writer, (size_t)n);
    peer_send_on(stream->peer, channel_of_stream(stream->by_number.number),
                 (WireBytes){chunk, (size_t)n});
}

static void credit(Stream *stream, size_t size) {
    stream->unwritten -= size;
    PEER_SEND_NUMBERS(stream->peer, MESSAGE_STREAM_CREDIT, stream->by_number.number, size);
}

/* These two return false once the descriptor takes no more for good. */
static bool write_to_file(Stream *stream) {
    FileJobResult result;
    if (stream->writing && file_job_finish(&stream->writing, &result)) {
        stream->fd = result.fd;
        if (result.error == 0)
            credit(stream, result.bytes.size);
        buffer_deinit(&result.bytes);
        if (result.error < 0)
            return false;
    }
    if (!stream->writing && stream->pending.size > 0)
        stream->writing = file_job_write(fd_take(&stream->fd), stream->sender, &stream->pending,
                                         &stream->for_job);
    return true;
}

static bool write_directly(Stream *stream) {
    while (stream->pending.size > 0) {
        blocking_guard_begin();
        const ssize_t n = move_bytes(stream, stream->pending.data, stream->pending.size, true);
        blocking_guard_end();
        if (n <= 0)
            return would_block(n) && stream->is_pollable;
        buffer_consume(&stream->pending, (size_t)n);
        credit(stream, (size_t)n);
    }
    return true;
}

static void write_some(Stream *stream) {
    if (!(file_type_may_hang(stream->type) ? write_to_file : write_directly)(stream)) {
        stop_writing(stream);
        return;
    }
    if (stream->has_ended && stream->unwritten == 0) {
        if (S_ISSOCK(stream->type) && (stream->is_own || stream->shuts_down))
            shutdown(stream->fd, SHUT_WR);
        stream->is_writing = false;
    }
}

static LoopWatchCallback on_ready;

static int update_watch(Stream *stream) {
    const uint32_t events =
        (may_read(stream) ? EPOLLIN : 0) | (stream->pending.size ? EPOLLOUT : 0);
    /* A hang-up is reported whatever is asked for, and matters only while writing. */
    if (!events && !stream->is_writing) {
        loop_watch_stop(&stream->watch);
        return 0;
    }
    if (stream->watch.loop)
        return loop_watch_change(&stream->watch, events);
    return loop_watch_start(&stream->watch, stream->peer->shared->loop, stream->fd, events,
                            on_ready);
}

/* Ends each function that changes a stream, which may be gone afterwards. */
static void stream_update(Stream *stream) {
    /* Files and /dev/null cannot be watched. They give nothing to read. */
    const bool has_failed = stream->is_pollable && update_watch(stream) < 0;
    if (has_failed && stream->is_writing)
        stop_writing(stream);
    if ((has_failed || !stream->is_pollable) && stream->is_reading)
        stop_reading(stream);
    if (stream->is_reading && peer_is_congested(stream->peer))
        waiter_wait(&stream->for_room, &stream->peer->waiters);
    if (stream->is_reading || stream->is_writing || stream->credited < stream->sent)
        return;
    stream_free(stream);
}

static void on_ready(LoopWatch *watch, uint32_t events) {
    Stream *stream = CONTAINER_OF(watch, Stream, watch);
    const bool is_broken = events & (EPOLLHUP | EPOLLERR);
    if (stream->is_writing && is_broken)
        stop_writing(stream);
    else if (stream->is_writing && (events & EPOLLOUT))
        write_some(stream);
    if (may_read(stream) && (is_broken || (events & EPOLLIN)))
        read_some(stream);
    stream_update(stream);
}

static void on_room(Waiter *waiter) {
    stream_update(CONTAINER_OF(waiter, Stream, for_room));
}

static void on_written(Waiter *waiter) {
    Stream *stream = CONTAINER_OF(waiter, Stream, for_job);
    write_some(stream);
    stream_update(stream);
}

static void pass_mark(Stream *stream) {
    stream->mark = 0;
    loop_timer_stop(&stream->stall);
    waiters_resume(&stream->mark_waiters);
}

static void on_stall(LoopTimer *timer) {
    pass_mark(CONTAINER_OF(timer, Stream, stall));
}

static void stream_start(Peer *peer, uint64_t number, StreamQuota *quota, int fd, uid_t sender,
                         bool reads, bool writes) {
    Stream *stream = shared_allocate(peer->shared, COUNTER_STREAMS, sizeof *stream);
    stream->peer = peer;
    stream->quota = quota;
    stream->fd = fd;
    stream->sender = sender;
    stream->type = file_cached_status(fd).stx_mode;
    stream->is_own = number & 1;
    stream->is_pollable =
        S_ISFIFO(stream->type) || S_ISSOCK(stream->type) || (S_ISCHR(stream->type) && isatty(fd));
    stream->is_reading = reads;
    stream->is_writing = writes;
    waiter_init(&stream->for_room, on_room);
    waiter_init(&stream->for_job, on_written);
    list_init(&stream->mark_waiters);
    loop_timer_init(&stream->stall, peer->shared->loop, on_stall);
    index_add(&peer_streams(peer)->streams, &stream->by_number, number);
    stream_update(stream);
}

uint64_t stream_next_number(Peer *peer) {
    return 2 * peer_next_number(peer);
}

bool streams_have_room(const Peer *peer, uint64_t quota, size_t count) {
    const StreamQuota *own = INDEX_FIND(&peer_streams(peer)->quotas, quota, StreamQuota, by_number);
    return pool_has_room(MAX_PEER_STREAMS, streams_count(peer), own ? own->n_streams : 0, count);
}

void stream_offer(Peer *peer, uint64_t number, uint64_t quota, int fd, uid_t sender,
                  StreamMode mode) {
    StreamQuota *own = INDEX_FIND(&peer_streams(peer)->quotas, quota, StreamQuota, by_number);
    if (!own) {
        own = memory_zeroed(sizeof *own);
        index_add(&peer_streams(peer)->quotas, &own->by_number, quota);
    }
    own->n_streams++;
    stream_start(peer, number, own, fd, sender, mode & STREAM_READABLE, mode & STREAM_WRITABLE);
}

static uint64_t read_number(WireReader *fields) {
    return wire_get_u64(fields) ^ 1;
}

uint64_t stream_read_new_number(const Peer *peer, WireReader *fields) {
    const uint64_t number = read_number(fields);
    if (!(number & 1) || stream_find(peer, number))
        wire_fail(fields, "a new stream's number is taken");
    return number;
}

int stream_accept(Peer *peer, uint64_t number, StreamMode mode) {
    int ends[2];
    /* Both sides may fill the pool at the same time. */
    if (streams_count(peer) >= 2 * (size_t)MAX_PEER_STREAMS ||
        (mode == STREAM_DUPLEX ? socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)
                               : pipe2(ends, O_CLOEXEC)) < 0)
        return -1;
    const int theirs = mode == STREAM_WRITABLE;
    fcntl(ends[!theirs], F_SETFL, O_NONBLOCK);
    stream_start(peer, number, NULL, ends[!theirs], UNKNOWN_SENDER, mode & STREAM_WRITABLE,
                 mode & STREAM_READABLE);
    return ends[theirs];
}

void stream_refuse(Peer *peer, uint64_t number) {
    send_end(peer, number, false);
    PEER_SEND_NUMBERS(peer, MESSAGE_STREAM_STOP, number);
}

void stream_add_origins(Peer *peer, uint64_t number, const Origins *origins) {
    Stream *stream = stream_find(peer, number);
    if (stream)
        origins_add_all(&stream->origins, origins);
}

void streams_revoke(Peer *peer) {
    INDEX_FOR_EACH (stream, &peer_streams(peer)->streams, Stream, by_number) {
        if (origins_prune(&stream->origins, peer->shared->config))
            continue;
        stream_refuse(peer, stream->by_number.number);
        stream_free(stream);
    }
}

void stream_set_mark(Peer *peer, uint64_t number) {
    Stream *stream = stream_find(peer, number);
    if (!stream)
        return;
    int unread = 0;
    if (stream->is_reading && ioctl(stream->fd, FIONREAD, &unread) < 0)
        unread = 0;
    stream->mark = stream->sent + (size_t)unread;
}

static void restart_stall(Stream *stream) {
    loop_timer_set(&stream->stall, stream->peer->shared->now + STALL_NS);
}

bool stream_wait_for_mark(Peer *peer, uint64_t number, Waiter *waiter) {
    Stream *stream = stream_find(peer, number);
    if (!stream || stream->credited >= stream->mark)
        return false;
    waiter_wait(waiter, &stream->mark_waiters);
    restart_stall(stream);
    return true;
}

void streams_end_session(Peer *peer) {
    INDEX_FOR_EACH (stream, &peer_streams(peer)->streams, Stream, by_number)
        stream_free(stream);
}

void streams_on_data(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, read_number(fields));
    const WireBytes bytes = wire_get_bin(fields);
    if (wire_error(fields) || !stream || !stream->is_writing)
        return;
    if (stream->has_ended || stream->unwritten + bytes.size > STREAM_WINDOW) {
        wire_fail(fields, "a stream runs past its end or its window");
        return;
    }
    if (buffer_append(&stream->pending, bytes.data, bytes.size) < 0)
        memory_exhausted();
    stream->unwritten += bytes.size;
    write_some(stream);
    stream_update(stream);
}

void streams_on_credit(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, read_number(fields));
    const uint64_t size = wire_get_u64(fields);
    if (wire_error(fields) || !stream || size == 0)
        return;
    if (size > stream->sent - stream->credited) {
        wire_fail(fields, "a stream is credited with more than was sent");
        return;
    }
    stream->credited += size;
    if (stream->credited >= stream->mark)
        pass_mark(stream);
    else
        restart_stall(stream);
    stream_update(stream);
}

void streams_on_end(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, read_number(fields));
    const bool shuts_down = wire_get_bool(fields);
    if (wire_error(fields) || !stream || !stream->is_writing)
        return;
    stream->has_ended = true;
    stream->shuts_down = shuts_down;
    write_some(stream);
    stream_update(stream);
}

void streams_on_stop(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, read_number(fields));
    if (wire_error(fields) || !stream)
        return;
    if (stream->is_own && S_ISSOCK(stream->type))
        shutdown(stream->fd, SHUT_RD);
    stream->is_reading = false;
    stream->credited = stream->sent;
    pass_mark(stream);
    stream_update(stream);
}
