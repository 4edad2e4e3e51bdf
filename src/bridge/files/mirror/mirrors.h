/*
 * A file that has crossed. The node that offers it keeps the original, the other makes a copy, and
 * each sends the other what changes at its end: before each parcel of the process that holds the
 * file, and otherwise within a second. A mirror lasts until the copy is neither open nor mapped.
 */
#pragma once

#include "bridge/files/descriptor-kind.h"
#include "bridge/files/shared-fd.h"

/* Each parcel that carries one has a reference, which outlasts the mirror's end. */
typedef struct Mirror Mirror;

/*
 * The mirror by which this file goes to the peer: one that has it as its original or its copy, or
 * a new one. NULL if there is no room.
 */
Mirror *mirror_offer(Peer *peer, int fd, StreamMode mode, Sender sender);
/* Accepts NULL. */
void mirror_unref(Mirror **reference);

/* Brings the other end up to date for a parcel that carries the file. */
void mirror_sync(Mirror *mirror, SyncRequest *request);
/* Whether the file has turned out to be one that can only be written to as a stream. */
bool mirror_wants_stream(const Mirror *mirror);
/* Follows a sync that is complete. Gives the mirror's number. */
uint64_t mirror_attach(Mirror *mirror, uint64_t parcel, DescriptorFlags flags);

/* Reads the rest of ATTACH_MIRROR. Gives a reference, or NULL. */
Mirror *mirror_accept(Peer *peer, WireReader *fields, Arrival *arrival);
/* The receiver of the parcel that brought it has been added as a holder. */
void mirror_note_delivery(Mirror *mirror);
/* The call that brought the file is being answered, and the caller's offset is to follow. */
void mirror_return_offset(Mirror *mirror);

void mirrors_begin_session(Peer *peer);

MessageHandler mirrors_on_open;
MessageHandler mirrors_on_change;
MessageHandler mirrors_on_release;
MessageHandler mirrors_on_end;
