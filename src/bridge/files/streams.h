/*
 * A descriptor that has crossed as a byte stream. The node that offers it keeps the descriptor;
 * the one that accepts makes a pipe or a socket pair and hands one end on. Each copies between its
 * descriptor and the session, and sends no more than STREAM_WINDOW bytes ahead of what the other
 * has written out.
 *
 * A stream's number is even for the node that offered it and odd for the other.
 */
#pragma once

#include "bridge/objects/grant-origins.h"

uint64_t stream_next_number(Peer *peer);
/* `quota` stands for the object whose part of the session's streams they are. */
bool streams_have_room(const Peer *peer, uint64_t quota, size_t count);
/* Takes the descriptor. The peer has been told of the stream. */
void stream_offer(Peer *peer, uint64_t number, uint64_t quota, int fd, uid_t sender,
                  StreamMode mode);

uint64_t stream_read_new_number(const Peer *peer, WireReader *fields);
/* The descriptor for the receiver, or -1 if there is no room and the stream must be refused. */
int stream_accept(Peer *peer, uint64_t number, StreamMode mode);
void stream_refuse(Peer *peer, uint64_t number);

/* The stream came in a call to an object with these origins, or in its reply. */
void stream_add_origins(Peer *peer, uint64_t number, const Origins *origins);
/* Cuts the streams whose origins have all been withdrawn. */
void streams_revoke(Peer *peer);

/* Notes how much has been written into the stream so far. */
void stream_set_mark(Peer *peer, uint64_t number);
/*
 * Whether the other side has yet to write out everything up to the mark. If so, `waiter` is
 * resumed when it has, when the stream ends, or when its reader has stalled for some seconds.
 */
bool stream_wait_for_mark(Peer *peer, uint64_t number, Waiter *waiter);

size_t streams_count(const Peer *peer);

void streams_begin_session(Peer *peer);
void streams_end_session(Peer *peer);

MessageHandler streams_on_data;
MessageHandler streams_on_credit;
MessageHandler streams_on_end;
MessageHandler streams_on_stop;
