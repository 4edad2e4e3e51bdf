/* The messages that a peer sends about an open stream. */
#include "base/log.h"
#include "bridge/files/stream/peek.h"
#include "bridge/files/stream/stream-io.h"
#include <sys/socket.h>

void streams_on_data(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, shared_fd_read_number(fields));
    const WireBytes bytes = wire_get_bin(fields);
    if (wire_error(fields) || !stream || !stream->is_writing)
        return;
    /* Packets are never cut to fit. */
    const size_t excess = stream->has_packets ? 2 * CHUNK_SIZE + MAX_PACKET_SIZE : 0;
    if (stream->has_ended || stream->unwritten + bytes.size > stream->receive_window + excess) {
        wire_fail(fields, "a stream runs past its end or its window");
        return;
    }
    if (buffer_append(&stream->pending, bytes.data, bytes.size) < 0)
        memory_exhausted();
    stream->unwritten += bytes.size;
    stream_write_some(stream);
    stream_update(stream);
}

void streams_on_credit(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, shared_fd_read_number(fields));
    const uint64_t size = wire_get_u64(fields);
    const uint64_t window = wire_left(fields) ? wire_get_u64(fields) : 0;
    if (wire_error(fields) || !stream)
        return;
    if (size > stream->sent - stream->credited) {
        wire_fail(fields, "a stream is credited with more than was sent");
        return;
    }
    stream->credited += size;
    stream->is_stalled = size == 0 && !stream->ends_in_file;
    stream->send_window = MAX(stream->send_window, (size_t)MIN(window, stream->asked_window));
    if (!peer_can(peer, ABILITY_DESCRIPTORS)) {
        loop_timer_stop(&stream->stall);
        if (stream->credited < stream->mark)
            stream_start_stall(stream);
    }
    if (stream->credited >= stream->mark || stream->is_stalled)
        stream_pass_mark(stream);
    stream_update(stream);
}

void streams_on_want(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, shared_fd_read_number(fields));
    const uint64_t window = wire_get_u64(fields);
    if (!wire_error(fields) && stream)
        stream->wanted_window = (size_t)MIN(window, MAX_STREAM_WINDOW);
}

void streams_on_end(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, shared_fd_read_number(fields));
    const bool shuts_down = wire_get_bool(fields);
    if (wire_error(fields) || !stream)
        return;
    stream->awaits_end = false;
    stream->has_ended = true;
    stream->shuts_down = shuts_down;
    if (stream->is_writing)
        stream_write_some(stream);
    stream_update(stream);
}

void streams_on_stop(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, shared_fd_read_number(fields));
    if (wire_error(fields) || !stream)
        return;
    if (stream_is_own(stream) && S_ISSOCK(stream->type))
        shutdown(stream->fd, SHUT_RD);
    if (stream_is_own(stream) && stream->is_reading && peer_can(peer, ABILITY_DESCRIPTORS))
        stream_send_end(peer, shared_fd_number(&stream->base), false);
    if (stream_writes_to_peers_file(stream) && stream->credited < stream->sent) {
        stream->fault = "a file could not be written";
        log_warning("a file of %s could not be written", peer->name);
        /* Later writes fail at once. */
        loop_watch_stop(&stream->watch);
        fd_close(&stream->fd);
    }
    static LogLimit log_limit;
    if (!stream_is_own(stream) && !stream->is_peeking && stream->credited < stream->sent &&
        log_limit_allows(&log_limit, peer->shared->now))
        log_warning(
            "a reader on %s has stopped, and the bytes that were read ahead for it are lost",
            peer->name);
    stream->is_reading = false;
    if (!stream_is_own(stream))
        peek_finish(stream);
    stream->credited = stream->sent;
    stream_pass_mark(stream);
    stream_update(stream);
}

void streams_on_consumed(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, shared_fd_read_number(fields));
    const uint64_t position = wire_get_u64(fields);
    if (wire_error(fields) || !stream || !stream_offers_by_peeking(stream))
        return;
    if (position > stream->sent) {
        wire_fail(fields, "more of a stream was read than was sent");
        return;
    }
    peek_consume(stream, position);
    stream_update(stream);
}

void streams_on_drop(Peer *peer, WireReader *fields) {
    Stream *stream = stream_find(peer, shared_fd_read_number(fields));
    const uint64_t position = wire_get_u64(fields);
    if (wire_error(fields) || !stream || !stream_is_own(stream) || !stream->is_writing)
        return;
    peek_drop(stream, position);
    stream_write_some(stream);
    stream_update(stream);
}
