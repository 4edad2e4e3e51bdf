/* Gets the descriptors in a parcel ready for a peer, and sends and receives their attachments. */
#pragma once

#include "bridge/parcels/parcel.h"

/* Attaches a duplicate of `fd`, in `payer`'s share. Gives NULL, or why it cannot. */
const char *descriptor_attach(Parcel *parcel, Peer *payer, int fd);

/*
 * Comes before each try at sending any parcel. It copies the parcel's files, and brings up to date
 * what its sender shares with the peer. Gives NULL, or why the parcel cannot cross. If it leaves
 * `parcel->is_unready` set, `waiter` will be taken out of any list and resumed to call it again.
 */
const char *descriptors_prepare(Parcel *parcel, Peer *peer, Waiter *waiter);

/* NULL, or what the session has too little of just now. `quota` is as for streams_have_room. */
const char *descriptors_find_shortage(const Parcel *parcel, const Peer *peer, uint64_t quota);
/* Sends the ATTACH message of a prepared descriptor. Gives the number of its SharedFd, or 0. */
uint64_t descriptor_send(Parcel *parcel, Attachment *attachment, uint64_t number, uint64_t quota);
/* Reads the rest of an ATTACH message of that type into a new attachment. */
Arrival descriptor_receive(Parcel *parcel, uint64_t number, Peer *peer, MessageType type,
                           WireReader *fields);

/* The descriptors of a parcel that came from `peer` have gone to this process. */
void descriptors_note_holder(const Parcel *parcel, Peer *peer, Sender holder);
/* The same for a call that `holder` is answering. */
void descriptors_note_answer(const Parcel *request, Peer *peer, Sender holder);
/*
 * Whether bytes that were written to the call's streams before its answer have yet to reach the
 * caller's descriptors. If so, `waiter` will be resumed.
 */
bool descriptors_await_streams(const Parcel *request, Peer *peer, Waiter *waiter);
