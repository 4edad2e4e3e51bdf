/*
 * A receiver that never reads a pipe must take nothing from it, and the bridge cannot see a reader
 * wait. So the offering side sends a copy of what the descriptor holds, and leaves the bytes there.
 * The accepting side watches how many its receiver reads, and only those are then removed.
 *
 * A round trip then moves no more than the descriptor holds. So a receiver that has read some
 * megabytes is taken to want all, and from then on the stream reads ahead.
 */
#pragma once

#include "bridge/files/stream/stream-private.h"

/* Whether the bytes of this descriptor can be looked at without taking them. */
bool peek_is_possible(mode_t type, StreamMode mode);

/* The offering side: sends what is new in the descriptor, and takes back what others have read. */
void peek_offer(Stream *stream);
/* The receiver has read up to this position. */
void peek_consume(Stream *stream, uint64_t position);

/* The accepting side: tells the peer how far the receiver has read. */
void peek_report(Stream *stream);
/*
 * Only the receiver's end of a socket lets bytes be taken back, and still counts them after the
 * receiver's close. But a duplicate hides that close, so the review closes it once all is read, or
 * nothing has been for a second.
 */
void peek_keep_end(Stream *stream, int fd);
void peek_review_end(Stream *stream);
/* Someone on the other host has read up to this position. */
void peek_drop(Stream *stream, uint64_t position);
/* All is written and no more will come. Passes that on, and stops once nothing is left to read. */
void peek_drain(Stream *stream);

/* Either side: stops peeking for good. */
void peek_finish(Stream *stream);
/* Whether bytes wait to be read. No event tells when they are, so the stream must look. */
bool peek_has_unread(const Stream *stream);
