#include "bridge/files/stream/peek.h"
#include "base/fd.h"
#include "base/log.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/files/open-file.h"
#include "bridge/files/stream/stream-io.h"
#include "bridge/files/stream/unix-diag.h"
#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#define KEEP_NS (1 * NS_PER_SECOND)

enum {
    MAX_PEEK_SIZE = 1 << 20, /* also the largest pipe that any user may have */
    /* Each is about 16 times what such a descriptor holds, and so costs as many round trips. */
    PIPE_PEEK_LIMIT = 16 << 20,
    SOCKET_PEEK_LIMIT = 4 << 20,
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
    return position >= (S_ISSOCK(stream->type) ? SOCKET_PEEK_LIMIT : PIPE_PEEK_LIMIT);
}

static ssize_t peek_pipe(int fd, uint8_t *bytes, size_t limit) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
        return -1;
    fcntl(ends[1], F_SETPIPE_SZ, MIN(fcntl(fd, F_GETPIPE_SZ), MAX_PEEK_SIZE));
    const ssize_t size = tee(fd, ends[1], limit, SPLICE_F_NONBLOCK);
    const ssize_t n = size > 0 ? read(ends[0], bytes, (size_t)size) : size;
    const int error = errno;
    close(ends[0]);
    close(ends[1]);
    errno = error;
    return n;
}

/* These give 1 if they saw all that the descriptor holds, 0 if not, and -1 if they cannot look. */
static int peek_bytes(const Stream *stream, Buffer *seen, size_t limit) {
    limit = MIN(limit, count_bytes(stream->fd, FIONREAD) + 1);
    if (buffer_reserve(seen, limit) < 0)
        memory_exhausted();
    blocking_guard_begin();
    const ssize_t n = S_ISFIFO(stream->type)
                          ? peek_pipe(stream->fd, seen->data, limit)
                          : recv(stream->fd, seen->data, limit, MSG_PEEK | MSG_DONTWAIT);
    blocking_guard_end();
    /* A reset is reported ahead of the bytes that still wait. */
    if (n < 0 && errno != EAGAIN && errno != EINTR && errno != ECONNRESET)
        return -1;
    seen->size = (size_t)MAX(n, 0);
    return seen->size >= count_bytes(stream->fd, FIONREAD);
}

static int peek_packets(Stream *stream, Buffer *seen, size_t limit) {
    ssize_t n = 1;
    while (n > 0 && seen->size < limit)
        n = stream_receive_packet(stream, seen, MSG_PEEK);
    if (n != 0)
        return n > 0 ? 0 : n == -EAGAIN || n == -EPIPE ? 1 : -1;
    /* This is the end of a socket that has been shut down, or an empty packet, which shows once. */
    seen->size -= PACKET_PREFIX_SIZE;
    return poll_now(stream->fd) & POLLRDHUP ? 1 : -1;
}

/* Packets need a peek offset, and one that the socket's owner has set must not move. */
static int peek_from_start(Stream *stream, Buffer *seen, size_t limit) {
    int earlier = -1;
    const int start = 0;
    socklen_t size = sizeof earlier;
    if (S_ISSOCK(stream->type))
        getsockopt(stream->fd, SOL_SOCKET, SO_PEEK_OFF, &earlier, &size);
    if (!stream->has_packets && earlier < 0)
        return peek_bytes(stream, seen, limit);
    if (setsockopt(stream->fd, SOL_SOCKET, SO_PEEK_OFF, &start, size) < 0)
        return -1;
    const int r =
        stream->has_packets ? peek_packets(stream, seen, limit) : peek_bytes(stream, seen, limit);
    setsockopt(stream->fd, SOL_SOCKET, SO_PEEK_OFF, &earlier, size);
    return r;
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

/* A round trip moves no more than the pipe holds. */
static void enlarge_pipe(Stream *stream) {
    const int size = fcntl(stream->fd, F_GETPIPE_SZ);
    if (size > 0 && size < MAX_PEEK_SIZE && fcntl(stream->fd, F_SETPIPE_SZ, MAX_PEEK_SIZE) > 0)
        stream->earlier_pipe_size = size;
}

void peek_finish(Stream *stream) {
    /* This fails if the pipe holds more by now. */
    if (stream->earlier_pipe_size > 0)
        fcntl(stream->fd, F_SETPIPE_SZ, stream->earlier_pipe_size);
    stream->earlier_pipe_size = 0;
    stream->is_peeking = false;
    buffer_deinit(&stream->peeked);
    fd_close(&stream->receivers_end);
}

static void read_ahead(Stream *stream) {
    remove_peeked(stream, stream->peeked.size);
    peek_finish(stream);
}

/* Takes back the peeked bytes that are no longer in the descriptor. */
static void drop_missing(Stream *stream, const Buffer *seen, bool is_all) {
    const Buffer *peeked = &stream->peeked;
    const size_t common = MIN(seen->size, peeked->size);
    if ((common == peeked->size || !is_all) &&
        (common == 0 || memcmp(seen->data, peeked->data, common) == 0))
        return;
    const bool is_rest = common > 0 && common < peeked->size &&
                         memcmp(seen->data, peeked->data + peeked->size - common, common) == 0;
    forget_peeked(stream, peeked->size - (is_rest ? common : 0));
    WireWriter *writer = peer_begin(stream->base.peer, MESSAGE_STREAM_DROP, 2);
    wire_put_uint(writer, shared_fd_number(&stream->base));
    wire_put_uint(writer, stream->consumed);
    peer_send_on(stream->base.peer, shared_fd_channel(&stream->base), (WireBytes){0});
}

/* Gives whether it has sent all that was seen. Packets are never cut to fit. */
static bool send_new(Stream *stream, const Buffer *seen) {
    Buffer *peeked = &stream->peeked;
    while (peeked->size < seen->size && stream_room(stream) > 0) {
        const uint8_t *next = seen->data + peeked->size;
        const size_t end = peeked->size + (stream->has_packets ? packet_record_size(next)
                                                               : MIN(seen->size - peeked->size,
                                                                     stream_room(stream)));
        while (peeked->size < end) {
            const size_t most = peeked->size < CHUNK_SIZE ? PIECE_SIZE : CHUNK_SIZE;
            const WireBytes piece = {seen->data + peeked->size, MIN(end - peeked->size, most)};
            if (buffer_append(peeked, piece.data, piece.size) < 0)
                memory_exhausted();
            stream_send_data(stream, piece);
        }
    }
    return peeked->size >= seen->size;
}

/* Gives whether the descriptor holds nothing that has yet to be sent. */
static bool look(Stream *stream) {
    const bool has_ended = poll_now(stream->fd) & (POLLHUP | POLLRDHUP);
    const size_t limit = MIN(stream->peeked.size + stream_room(stream) + 1, MAX_PEEK_SIZE);
    Buffer seen = {0};
    const int r = peek_from_start(stream, &seen, limit);
    bool is_all_sent = true;
    if (r < 0) {
        read_ahead(stream);
    } else {
        drop_missing(stream, &seen, r == 1);
        is_all_sent = !stream->is_reading || (send_new(stream, &seen) && r == 1);
        if (stream->is_reading && has_ended && is_all_sent)
            stream_stop_reading(stream);
    }
    buffer_deinit(&seen);
    return is_all_sent;
}

void peek_offer(Stream *stream) {
    look(stream);
}

void peek_consume(Stream *stream, uint64_t position) {
    const uint64_t before = stream->consumed;
    const bool is_all_sent = look(stream);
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
    if (S_ISFIFO(stream->type) && position >= STREAM_WINDOW &&
        stream->peeked.size >= CHUNK_SIZE / 2)
        enlarge_pipe(stream);
    if (position > stream->consumed)
        remove_peeked(stream, (size_t)(position - stream->consumed));
    if (!is_all_sent)
        look(stream);
}

/* Turns a socket's count of unread bytes into one that includes the packets' prefixes. */
static size_t add_prefixes(Stream *stream, size_t unread) {
    Buffer *prefixes = &stream->peeked;
    size_t n_read = prefixes->size;
    for (size_t found = 0; found < unread && n_read > 0;) {
        n_read -= PACKET_PREFIX_SIZE;
        found += packet_record_size(prefixes->data + n_read) - PACKET_PREFIX_SIZE;
    }
    buffer_consume(prefixes, n_read);
    return unread + prefixes->size;
}

/* -1 if that cannot be known. */
static ssize_t count_unread_in_socket(const Stream *stream) {
    if (stream->receivers_end >= 0)
        return (ssize_t)count_bytes(stream->receivers_end, FIONREAD);
    /* Closing a socket empties its queue too, but then leaves an error. */
    const ssize_t unread = count_bytes(stream->fd, SIOCOUTQ) == 0
                               ? 0
                               : unix_diag_count_unread((uint32_t)stream->by_inode.number);
    return stream->was_reset || (poll_now(stream->fd) & POLLERR) ? -1 : unread;
}

static uint64_t find_position(Stream *stream) {
    const ssize_t unread = S_ISFIFO(stream->type) ? (ssize_t)count_bytes(stream->fd, FIONREAD)
                                                  : count_unread_in_socket(stream);
    if (unread < 0)
        return stream->consumed;
    const size_t size = stream->has_packets ? add_prefixes(stream, (size_t)unread) : (size_t)unread;
    return stream->written - MIN(size, stream->written);
}

static void note_progress(Stream *stream, uint64_t position) {
    stream->consumed = position;
    stream->look_interval = 0;
    stream->keeps_until = stream->base.peer->shared->now + KEEP_NS;
}

void peek_keep_end(Stream *stream, int fd) {
    stream->receivers_end = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    note_progress(stream, 0);
}

void peek_review_end(Stream *stream) {
    if (!peek_has_unread(stream) || stream->base.peer->shared->now >= stream->keeps_until)
        fd_close(&stream->receivers_end);
}

void peek_report(Stream *stream) {
    const uint64_t position = peek_has_unread(stream) ? find_position(stream) : 0;
    if (position <= stream->consumed)
        return;
    if (stream->consumed < stream->dropped) {
        stream->fault = "programs on two hosts have read the same bytes of a socket";
        log_warning("%s", stream->fault);
    }
    note_progress(stream, position);
    PEER_SEND_NUMBERS(stream->base.peer, MESSAGE_STREAM_CONSUMED, shared_fd_number(&stream->base),
                      position);
    if (ends_peeking(stream, position))
        peek_finish(stream);
}

/* Takes bytes out of the receiver's descriptor, or tells that it cannot. */
static bool take_back(Stream *stream, uint64_t end) {
    uint8_t scrap[CHUNK_SIZE];
    AUTO_CLOSE int pipe =
        S_ISFIFO(stream->type) ? fd_reopen(stream->fd, O_RDONLY | O_NONBLOCK) : -1;
    for (uint64_t start; (start = find_position(stream)) < end;) {
        const size_t size = (size_t)MIN(end - start, sizeof scrap);
        if ((pipe >= 0 ? read(pipe, scrap, size)
                       : recv(stream->receivers_end, scrap, size, MSG_DONTWAIT)) <= 0)
            return false;
    }
    return true;
}

void peek_drop(Stream *stream, uint64_t position) {
    peek_report(stream);
    const uint64_t end = MIN(position, stream->written);
    if (!take_back(stream, end)) {
        stream->dropped = position;
        return;
    }
    if (position > end && stream_pending_size(stream) > 0)
        stream_pass_pending(stream, MIN(position - end, stream_pending_size(stream)));
    note_progress(stream, MAX(stream->consumed, MIN(position, stream->written)));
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
    return has_reader && stream->fd >= 0;
}

/* A socket that is shut down both ways looks closed, but only a close empties its queue. */
static bool drain_socket(const Stream *stream) {
    return shutdown(stream->fd, SHUT_WR) == 0 && count_bytes(stream->fd, SIOCOUTQ) > 0;
}

void peek_drain(Stream *stream) {
    peek_report(stream);
    const bool may_be_read = S_ISFIFO(stream->type) ? peek_has_unread(stream) && drain_pipe(stream)
                                                    : drain_socket(stream);
    stream->is_draining = true;
    peek_report(stream);
    if (!may_be_read || !peek_has_unread(stream))
        stream_stop_writing(stream);
}

bool peek_has_unread(const Stream *stream) {
    return stream->is_peeking &&
           stream->consumed < (stream_is_own(stream) ? stream->written : stream->sent);
}
