#include "bridge/files/stream/stream-io.h"
#include "base/log.h"
#include "bridge/blocking/blocking-guard.h"
#include <endian.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/uio.h>

/*
 * The open file is shared with its owner, who must not find it non-blocking. Where the kernel has
 * no flag for one call, the flag is set for just as long as the call takes.
 */
static ssize_t move_shared_bytes(int fd, const struct iovec *vector, bool writes) {
    ssize_t n = (writes ? pwritev2 : preadv2)(fd, vector, 1, -1, RWF_NOWAIT);
    if (n >= 0 || (errno != EOPNOTSUPP && errno != ENOSYS))
        return n;
    const int flags = fcntl(fd, F_GETFL);
    if (flags < 0 || fcntl(fd, F_SETFL, flags | O_NONBLOCK) < 0)
        return -1;
    n = (writes ? writev : readv)(fd, vector, 1);
    const int error = errno;
    fcntl(fd, F_SETFL, flags);
    errno = error;
    return n;
}

static ssize_t move_bytes(const Stream *stream, uint8_t *bytes, size_t size, bool writes) {
    const int fd = stream->fd;
    const struct iovec vector = {bytes, size};
    ssize_t n;
    blocking_guard_begin();
    if (S_ISSOCK(stream->type))
        n = writes ? send(fd, bytes, size, MSG_DONTWAIT | MSG_NOSIGNAL)
                   : recv(fd, bytes, size, MSG_DONTWAIT);
    else if (stream_is_own(stream) || !stream->is_pollable)
        n = (writes ? writev : readv)(fd, &vector, 1);
    else
        n = move_shared_bytes(fd, &vector, writes);
    blocking_guard_end();
    return n;
}

static bool would_block(ssize_t result) {
    return result < 0 && (errno == EAGAIN || errno == EINTR);
}

/* A socket reports this once. It is the only sign that the receiver has left bytes unread. */
static ssize_t note_reset(Stream *stream, ssize_t result) {
    stream->was_reset |= result < 0 && errno == ECONNRESET;
    return result;
}

ssize_t stream_read_bytes(Stream *stream, uint8_t *bytes, size_t size) {
    return note_reset(stream, move_bytes(stream, bytes, size, false));
}

size_t packet_record_size(const uint8_t *prefix) {
    uint32_t size;
    memcpy(&size, prefix, sizeof size);
    return PACKET_PREFIX_SIZE + (size_t)MIN(le32toh(size), MAX_PACKET_SIZE + 1);
}

/* recv gives 0 both for an empty packet and for the end. */
static bool is_at_end(int fd) {
    struct pollfd state = {.fd = fd, .events = POLLRDHUP};
    int unread = 0;
    return poll(&state, 1, 0) > 0 && (ioctl(fd, FIONREAD, &unread) < 0 || unread == 0);
}

ssize_t stream_receive_packet(Stream *stream, Buffer *packets, int flags) {
    if (buffer_reserve(packets, PACKET_PREFIX_SIZE + MAX_PACKET_SIZE) < 0)
        memory_exhausted();
    uint8_t *record = packets->data + packets->size;
    blocking_guard_begin();
    const ssize_t n = recv(stream->fd, record + PACKET_PREFIX_SIZE, MAX_PACKET_SIZE,
                           flags | MSG_DONTWAIT | MSG_TRUNC);
    blocking_guard_end();
    /* A reset is reported ahead of the packets that still wait. */
    if (note_reset(stream, n) < 0)
        return would_block(n) || errno == ECONNRESET ? -EAGAIN : -errno;
    if (n > MAX_PACKET_SIZE)
        return -EMSGSIZE;
    if (n == 0 && is_at_end(stream->fd))
        return -EPIPE;
    const uint32_t size = htole32((uint32_t)n);
    memcpy(record, &size, sizeof size);
    packets->size += PACKET_PREFIX_SIZE + (size_t)n;
    return n;
}

void stream_send_data(Stream *stream, WireBytes bytes) {
    Peer *peer = stream->base.peer;
    stream->sent += bytes.size;
    /* With twice the session's window, the session is what limits the stream. */
    const size_t wanted = MIN(2 * peer_window(peer), MAX_STREAM_WINDOW);
    if (peer_can(peer, ABILITY_DESCRIPTORS) && wanted > stream->asked_window &&
        stream->sent > stream->send_window / 2) {
        stream->asked_window = MIN(wanted + wanted / 4, MAX_STREAM_WINDOW);
        PEER_SEND_NUMBERS(peer, MESSAGE_STREAM_WANT, shared_fd_number(&stream->base),
                          stream->asked_window);
    }
    WireWriter *writer = peer_begin(peer, MESSAGE_STREAM_DATA, 2);
    wire_put_uint(writer, shared_fd_number(&stream->base));
    wire_put_bin_header(writer, bytes.size);
    peer_send_on(peer, shared_fd_channel(&stream->base), bytes);
}

void stream_send_end(Peer *peer, uint64_t number, bool shuts_down) {
    WireWriter *writer = peer_begin(peer, MESSAGE_STREAM_END, 2);
    wire_put_uint(writer, number);
    wire_put_bool(writer, shuts_down);
    peer_send_on(peer, channel_of(CHANNEL_STREAM, number), (WireBytes){0});
}

void stream_stop_reading(Stream *stream) {
    /* Closing one copy of a socket ends nothing for its other holders; shutting it down does. */
    struct pollfd state = {.fd = stream->fd};
    const bool is_closed = poll(&state, 1, 0) > 0 && (state.revents & POLLHUP);
    stream_send_end(stream->base.peer, shared_fd_number(&stream->base), !is_closed);
    stream->is_reading = false;
}

static bool read_packets(Stream *stream) {
    Buffer packets = {0};
    ssize_t n = 0;
    while (n >= 0 && packets.size < CHUNK_SIZE)
        n = stream_receive_packet(stream, &packets, 0);
    const bool has_read = packets.size > 0;
    if (has_read)
        stream_send_data(stream, (WireBytes){packets.data, packets.size});
    buffer_deinit(&packets);
    if (n == -EMSGSIZE)
        log_warning("a packet of more than %d KiB cannot cross, so its socket has been closed",
                    MAX_PACKET_SIZE >> 10);
    if (n < 0 && n != -EAGAIN)
        stream_stop_reading(stream);
    return has_read;
}

bool stream_read_some(Stream *stream) {
    if (stream->has_packets)
        return read_packets(stream);
    uint8_t chunk[CHUNK_SIZE];
    const ssize_t n = stream_read_bytes(stream, chunk, MIN(stream_room(stream), sizeof chunk));
    if (n > 0)
        stream_send_data(stream, (WireBytes){chunk, (size_t)n});
    else if (!would_block(n))
        stream_stop_reading(stream);
    return n > 0;
}

/* A window grows only with what its reader has taken, so one that is stuck holds little. */
static void widen_window(Stream *stream) {
    Peer *peer = stream->base.peer;
    const size_t wanted = (size_t)MIN(stream->wanted_window, 2 * stream->written);
    if (wanted <= stream->receive_window)
        return;
    const size_t more = wanted - stream->receive_window;
    if (!pool_has_room(MAX_STREAM_WINDOWS, CONTEXTS_TOTAL(each, peer->shared, each->stream_windows),
                       peer->quota->stream_windows, more))
        return;
    stream->receive_window = wanted;
    peer->quota->stream_windows += more;
    peer->shared->stream_windows += more;
}

void stream_release_window(Stream *stream) {
    Peer *peer = stream->base.peer;
    peer->quota->stream_windows -= stream->receive_window - STREAM_WINDOW;
    peer->shared->stream_windows -= stream->receive_window - STREAM_WINDOW;
}

static void credit(Stream *stream, size_t size) {
    stream->unwritten -= size;
    stream->written += size;
    widen_window(stream);
    PEER_SEND_NUMBERS(stream->base.peer, MESSAGE_STREAM_CREDIT, shared_fd_number(&stream->base),
                      size, stream->receive_window);
}

void stream_pass_pending(Stream *stream, size_t size) {
    stream->pending_start += size;
    /* Moving the rest only when it is the smaller half keeps the cost per byte constant. */
    if (stream->pending_start >= stream_pending_size(stream)) {
        buffer_consume(&stream->pending, stream->pending_start);
        stream->pending_start = 0;
    }
    credit(stream, size);
}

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

bool stream_has_output(const Stream *stream) {
    const size_t size = stream_pending_size(stream);
    return stream->has_packets
               ? size >= PACKET_PREFIX_SIZE &&
                     size >= packet_record_size(stream->pending.data + stream->pending_start)
               : size > 0;
}

/* Gives how many pending bytes it has passed, or -1. */
static ssize_t write_once(Stream *stream) {
    uint8_t *bytes = stream->pending.data + stream->pending_start;
    if (!stream->has_packets)
        return move_bytes(stream, bytes, stream_pending_size(stream), true);
    const size_t size = packet_record_size(bytes);
    if (move_bytes(stream, bytes + PACKET_PREFIX_SIZE, size - PACKET_PREFIX_SIZE, true) < 0)
        return -1;
    if (stream->is_peeking && stream_is_own(stream) &&
        buffer_append(&stream->peeked, bytes, PACKET_PREFIX_SIZE) < 0)
        memory_exhausted();
    return (ssize_t)size;
}

bool stream_write_pending(Stream *stream) {
    if (file_type_may_hang(stream->type))
        return write_to_file(stream);
    while (stream_has_output(stream)) {
        const ssize_t n = write_once(stream);
        if (n <= 0)
            return would_block(n) && stream->is_pollable;
        stream_pass_pending(stream, (size_t)n);
    }
    return true;
}

void stream_stop_writing(Stream *stream) {
    Peer *peer = stream->base.peer;
    PEER_SEND_NUMBERS(peer, MESSAGE_STREAM_STOP, shared_fd_number(&stream->base));
    stream->is_writing = false;
    stream->is_peeking &= !stream_is_own(stream);
    stream->awaits_end =
        !stream_is_own(stream) && !stream->has_ended && peer_can(peer, ABILITY_DESCRIPTORS);
    buffer_deinit(&stream->pending);
    stream->pending_start = 0;
}
