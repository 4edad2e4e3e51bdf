#include "bridge/files/stream/peek.h"
#include "base/fd.h"
#include "base/log.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/files/open-file.h"
#include "bridge/files/stream/stream-io.h"
#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

enum {
    PEEK_LIMIT = 256 << 10,
    /* No parcel overtakes a message of this size, so the bytes are there when their call is. */
    PIECE_SIZE = SESSION_SMALL_SIZE - 64,
};

bool peek_is_possible(mode_t type, StreamMode mode) {
    return (mode & STREAM_READABLE) && (S_ISFIFO(type) || S_ISSOCK(type));
}

static size_t count_bytes(int fd, unsigned long request) {
    int count = 0;
    return ioctl(fd, request, &count) < 0 ? 0 : (size_t)count;
}

static short poll_now(int fd) {
    struct pollfd state = {.fd = fd, .events = POLLRDHUP};
    return (short)(poll(&state, 1, 0) > 0 ? state.revents : 0);
}

static bool ends_peeking(const Stream *stream, uint64_t position) {
    return S_ISSOCK(stream->type) || position >= PEEK_LIMIT;
}

static ssize_t peek_pipe(int fd, uint8_t *bytes) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
        return -1;
    const ssize_t size = tee(fd, ends[1], CHUNK_SIZE, SPLICE_F_NONBLOCK);
    const ssize_t n = size > 0 ? read(ends[0], bytes, (size_t)size) : size;
    const int error = errno;
    close(ends[0]);
    close(ends[1]);
    errno = error;
    return n;
}

/* These give 1 if they saw all that the descriptor holds, 0 if not, and -1 if they cannot look. */
static int peek_bytes(const Stream *stream, Buffer *seen) {
    if (buffer_reserve(seen, CHUNK_SIZE) < 0)
        memory_exhausted();
    blocking_guard_begin();
    const ssize_t n = S_ISFIFO(stream->type)
                          ? peek_pipe(stream->fd, seen->data)
                          : recv(stream->fd, seen->data, CHUNK_SIZE, MSG_PEEK | MSG_DONTWAIT);
    blocking_guard_end();
    if (n < 0 && errno != EAGAIN)
        return -1;
    seen->size = (size_t)MAX(n, 0);
    return seen->size >= count_bytes(stream->fd, FIONREAD);
}

static int peek_packets(const Stream *stream, Buffer *seen) {
    int earlier = -1;
    const int start = 0;
    socklen_t size = sizeof earlier;
    if (getsockopt(stream->fd, SOL_SOCKET, SO_PEEK_OFF, &earlier, &size) < 0 ||
        setsockopt(stream->fd, SOL_SOCKET, SO_PEEK_OFF, &start, size) < 0)
        return -1;
    ssize_t n = 1;
    while (n > 0 && seen->size < CHUNK_SIZE)
        n = stream_receive_packet(stream, seen, MSG_PEEK);
    setsockopt(stream->fd, SOL_SOCKET, SO_PEEK_OFF, &earlier, size);
    if (n != 0)
        return n > 0 ? 0 : n == -EAGAIN || n == -EPIPE ? 1 : -1;
    /* This is the end of a socket that has been shut down, or an empty packet, which shows once. */
    seen->size -= PACKET_PREFIX_SIZE;
    return poll_now(stream->fd) & POLLRDHUP ? 1 : -1;
}

static void forget_peeked(Stream *stream, size_t size) {
    buffer_consume(&stream->peeked, size);
    stream->consumed += size;
}

/* Reads the first peeked bytes, which the peer has, out of the descriptor. */
static void remove_peeked(Stream *stream, size_t size) {
    Buffer scrap = {0};
    if (buffer_reserve(&scrap, size) < 0)
        memory_exhausted();
    for (ssize_t n = 1; n > 0 && scrap.size < size;) {
        if (stream->has_packets)
            n = stream_receive_packet(stream, &scrap, 0);
        else if ((n = stream_read_bytes(stream, scrap.data, size - scrap.size)) > 0)
            scrap.size += (size_t)n;
    }
    buffer_deinit(&scrap);
    forget_peeked(stream, size);
}

static void read_ahead(Stream *stream) {
    remove_peeked(stream, stream->peeked.size);
    buffer_deinit(&stream->peeked);
    stream->is_peeking = false;
}

/* Takes back the peeked bytes that are no longer in the descriptor. */
static void drop_missing(Stream *stream, const Buffer *seen) {
    const Buffer *peeked = &stream->peeked;
    if (peeked->size == 0 ||
        (seen->size >= peeked->size && memcmp(seen->data, peeked->data, peeked->size) == 0))
        return;
    const bool is_rest =
        seen->size < peeked->size &&
        memcmp(seen->data, peeked->data + peeked->size - seen->size, seen->size) == 0;
    forget_peeked(stream, peeked->size - (is_rest ? seen->size : 0));
    WireWriter *writer = peer_begin(stream->base.peer, MESSAGE_STREAM_DROP, 2);
    wire_put_uint(writer, shared_fd_number(&stream->base));
    wire_put_uint(writer, stream->consumed);
    peer_send_on(stream->base.peer, shared_fd_channel(&stream->base), (WireBytes){0});
}

static void send_new(Stream *stream, const Buffer *seen) {
    while (stream->peeked.size < seen->size) {
        const WireBytes piece = {seen->data + stream->peeked.size,
                                 MIN(seen->size - stream->peeked.size, PIECE_SIZE)};
        if (buffer_append(&stream->peeked, piece.data, piece.size) < 0)
            memory_exhausted();
        stream_send_data(stream, piece);
    }
}

static void look(Stream *stream, bool sends) {
    const bool has_ended = poll_now(stream->fd) & (POLLHUP | POLLRDHUP);
    Buffer seen = {0};
    const int r = (stream->has_packets ? peek_packets : peek_bytes)(stream, &seen);
    if (r < 0) {
        read_ahead(stream);
    } else {
        drop_missing(stream, &seen);
        if (sends)
            send_new(stream, &seen);
        if (sends && has_ended && r == 1)
            stream_stop_reading(stream);
    }
    buffer_deinit(&seen);
}

void peek_offer(Stream *stream) {
    look(stream, stream->is_reading && stream->sent - stream->credited <= CHUNK_SIZE);
}

void peek_consume(Stream *stream, uint64_t position) {
    const uint64_t before = stream->consumed;
    look(stream, false);
    if (!stream->is_peeking)
        return;
    const bool has_rival = position > before && stream->consumed > before;
    if (has_rival)
        log_warning("programs on this host and on %s have read the same bytes of a pipe or socket",
                    stream->base.peer->name);
    if (has_rival || ends_peeking(stream, position)) {
        read_ahead(stream);
        return;
    }
    if (position > stream->consumed)
        remove_peeked(stream, (size_t)(position - stream->consumed));
    peek_offer(stream);
}

static uint64_t find_position(const Stream *stream) {
    if (S_ISFIFO(stream->type))
        return stream->written - MIN(count_bytes(stream->fd, FIONREAD), stream->written);
    /* Closing a socket empties its queue too, but then leaves an error. */
    const bool has_read = count_bytes(stream->fd, SIOCOUTQ) < stream->socket_queue &&
                          !(poll_now(stream->fd) & POLLERR);
    return has_read ? stream->written : 0;
}

static void report(Stream *stream, uint64_t position) {
    if (position <= stream->consumed)
        return;
    stream->consumed = position;
    stream->look_interval = 0;
    PEER_SEND_NUMBERS(stream->base.peer, MESSAGE_STREAM_CONSUMED, shared_fd_number(&stream->base),
                      position);
    stream->is_peeking = !ends_peeking(stream, position);
}

void peek_report(Stream *stream) {
    if (stream->is_peeking && stream->consumed < stream->written)
        report(stream, find_position(stream));
}

void peek_note_write(Stream *stream) {
    stream->look_interval = 0;
    if (!stream->is_peeking || !S_ISSOCK(stream->type))
        return;
    const size_t before = stream->socket_queue;
    stream->socket_queue = count_bytes(stream->fd, SIOCOUTQ);
    if (stream->socket_queue <= before && !(poll_now(stream->fd) & POLLERR))
        report(stream, stream->written);
}

void peek_drop(Stream *stream, uint64_t position) {
    /* What is in a socket cannot be taken back. */
    if (!S_ISFIFO(stream->type))
        return;
    peek_report(stream);
    const uint64_t end = MIN(position, stream->written);
    const uint64_t start = find_position(stream);
    if (start < end) {
        uint8_t scrap[CHUNK_SIZE];
        AUTO_CLOSE int reader = fd_reopen(stream->fd, O_RDONLY | O_NONBLOCK);
        if (reader < 0 || read(reader, scrap, MIN(end - start, sizeof scrap)) < 0)
            return;
    }
    if (position > end && stream_pending_size(stream) > 0)
        stream_pass_pending(stream, MIN(position - end, stream_pending_size(stream)));
    stream->consumed = MAX(stream->consumed, MIN(position, stream->written));
}

static void reopen_pipe(Stream *stream, int access) {
    const int other = fd_reopen(stream->fd, access | O_NONBLOCK);
    fd_close(&stream->fd);
    stream->fd = other;
}

/*
 * The receiver sees the end of a pipe only if the bridge has it open for reading alone. The bridge
 * sees that the receiver has gone only while it has it open for writing alone.
 */
static bool drain_pipe(Stream *stream) {
    loop_watch_stop(&stream->watch);
    if (stream->is_draining)
        reopen_pipe(stream, O_WRONLY);
    const bool has_reader = !(poll_now(stream->fd) & (POLLERR | POLLNVAL));
    reopen_pipe(stream, O_RDONLY);
    stream->is_draining = true;
    return has_reader && stream->fd >= 0;
}

void peek_drain(Stream *stream) {
    peek_report(stream);
    const bool may_be_read = S_ISFIFO(stream->type) ? peek_has_unread(stream) && drain_pipe(stream)
                                                    : shutdown(stream->fd, SHUT_WR) == 0;
    peek_report(stream);
    if (!may_be_read || !peek_has_unread(stream))
        stream_stop_writing(stream);
}

bool peek_has_unread(const Stream *stream) {
    return stream->is_peeking &&
           stream->consumed < (stream_is_own(stream) ? stream->written : stream->sent);
}
