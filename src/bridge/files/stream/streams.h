/*
 * A descriptor that has crossed as a stream. The node that offers it keeps the descriptor; the one
 * that accepts makes a pipe or a socket pair and hands one end on. Each copies between its
 * descriptor and the session, and sends no more than a window ahead of what the other has written
 * out.
 */
#pragma once

#include "bridge/files/descriptor-kind.h"
#include "bridge/files/shared-fd.h"

/* `quota` stands for the object whose part of the session's streams they are. */
bool streams_have_room(const Peer *peer, uint64_t quota, size_t count);
/* Takes the descriptor, attaches it to that parcel, and gives the stream's number. */
uint64_t stream_offer(Peer *peer, uint64_t parcel, uint64_t quota, int fd, uid_t sender,
                      DescriptorKind kind);
/* The stream whose end this is, if the peer can take back its own descriptor instead; else 0. */
uint64_t stream_find_returnable(const Peer *peer, int fd, StreamMode mode);

/* These read the rest of ATTACH_STREAM and of RETURN_STREAM. */
void stream_accept(Peer *peer, WireReader *fields, Arrival *arrival);
void stream_take_back(Peer *peer, WireReader *fields, Arrival *arrival);

/* Notes how much has been written into the stream so far. */
void stream_set_mark(Peer *peer, uint64_t number);
/*
 * Whether the other side has yet to write out everything up to the mark. If so, `waiter` is
 * resumed when it has, when the stream ends, or when that side says that its reader has stalled.
 */
bool stream_wait_for_mark(Peer *peer, uint64_t number, Waiter *waiter);

size_t streams_count(const Peer *peer);

void streams_begin_session(Peer *peer);

MessageHandler streams_on_data;
MessageHandler streams_on_credit;
MessageHandler streams_on_end;
MessageHandler streams_on_stop;
MessageHandler streams_on_want;
MessageHandler streams_on_consumed;
MessageHandler streams_on_drop;
