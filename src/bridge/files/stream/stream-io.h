/* Moves a stream's bytes to and from its descriptor without blocking, and tells the peer. */
#pragma once

#include "bridge/files/stream/stream-private.h"

/* The size of the packet that starts there, with its prefix. */
size_t packet_record_size(const uint8_t *prefix);

/*
 * Appends the socket's next packet with its prefix. `flags` are recv's. Gives the packet's size,
 * -EAGAIN, or another error if no more will come.
 */
ssize_t stream_receive_packet(Stream *stream, Buffer *packets, int flags);
/* As read. It is not for packets. */
ssize_t stream_read_bytes(Stream *stream, uint8_t *bytes, size_t size);

void stream_send_data(Stream *stream, WireBytes bytes);
void stream_send_end(Peer *peer, uint64_t number, bool shuts_down);
/* Sends what one read gives, and tells whether that was anything. */
bool stream_read_some(Stream *stream);
void stream_stop_reading(Stream *stream);

/* Whether there are pending bytes, or a whole pending packet. */
bool stream_has_output(const Stream *stream);
/* Writes what it can of the pending bytes. False once the descriptor takes no more for good. */
bool stream_write_pending(Stream *stream);
/* Counts the first pending bytes as written. */
void stream_pass_pending(Stream *stream, size_t size);
void stream_stop_writing(Stream *stream);
/* Gives back what the window has taken from the pool. */
void stream_release_window(Stream *stream);
