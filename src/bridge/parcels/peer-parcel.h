/*
 * Moves parcels to and from peers. A parcel's attachments go ahead of it, one small message each,
 * so that they keep their place among releases and deaths however large the parcel is.
 */
#pragma once

#include "bridge/objects/grants.h"
#include "bridge/parcels/driver-parcel.h"

/* What goes with a parcel. A field that its kind of message does not use is 0. */
typedef struct Envelope {
    uint64_t call;
    uint64_t slot;
    uint64_t chain;
    uint32_t hops;
    uid_t uid;
    uint32_t code;
    uint32_t flags;
} Envelope;

static inline bool peer_parcel_is_large(const Parcel *parcel) {
    return parcel->size > SESSION_SMALL_SIZE / 2 || parcel->n_offsets > 16;
}

/*
 * Follows descriptors_prepare. The parcel's descriptors pass to the session. After an error nothing
 * was sent, and `*failure` is set. -EAGAIN: the session has no room just now.
 */
int peer_parcel_send(Peer *peer, MessageType type, const Envelope *envelope, Parcel *parcel,
                     GrantReason grant_reason, Failure *failure);

/* The parcel borrows the message's bytes. If this returns false it is empty. */
bool peer_parcel_receive(Peer *peer, WireReader *fields, Envelope *envelope, Parcel *parcel);

/* The grant that a received call may use, or NULL. Its descriptors will end with it. */
Grant *peer_parcel_find_target(Peer *peer, const Envelope *envelope, const Parcel *parcel);

/* Makes dead those objects that wait for their parcel, and that the peer may have lost since. */
void peer_parcel_revoke(Peer *peer);

void peer_parcel_begin_session(Peer *peer);
void peer_parcel_end_session(Peer *peer);

MessageHandler peer_parcel_on_object;
MessageHandler peer_parcel_on_stream;
MessageHandler peer_parcel_on_returned_stream;
MessageHandler peer_parcel_on_mirror;
MessageHandler peer_parcel_on_eventfd;
MessageHandler peer_parcel_on_null;
MessageHandler peer_parcel_on_file;
