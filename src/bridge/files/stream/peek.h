/*
 * A receiver that never reads a pipe must take nothing from it, and the bridge cannot see a reader
 * wait. So the offering side sends a copy of what the descriptor holds, and leaves the bytes there.
 * The accepting side watches how many its receiver reads, and only those are then removed.
 *
 * That moves one pipe's worth in a round trip. A receiver that has read PEEK_LIMIT bytes is taken
 * to want them all, and from then on the stream reads ahead. A socket does not tell how much of it
 * was read, so it reads ahead from the receiver's first read.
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
/* Follows each write to the descriptor. */
void peek_note_write(Stream *stream);
/* Someone on the other host has read up to this position. */
void peek_drop(Stream *stream, uint64_t position);
/* All is written and no more will come. Passes that on, and stops once nothing is left to read. */
void peek_drain(Stream *stream);

/* Whether bytes wait to be read. No event tells when they are, so the stream must look. */
bool peek_has_unread(const Stream *stream);
