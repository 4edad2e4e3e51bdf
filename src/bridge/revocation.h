/*
 * Taking objects and streams back. Closing a grant stops calls, but the peer still knows the
 * object's identity, and could name it to another holder as if it had it. So each revocation gives
 * the object a new key, which goes down the grants that are left.
 *
 * A node that revokes its grant of another home's object tells the home, since the peer may have
 * claimed the object there.
 */
#pragma once

#include "bridge/objects.h"

typedef struct Revocation {
    bool is_due;         /* a peer has withdrawn something since the last sweep */
    uint64_t not_before; /* a sweep visits every grant, so peers cannot have them in a row */
} Revocation;

/* Revokes what the conf file, or a peer that handed it on, no longer allows. */
void revocation_sweep(Core *core);
uint64_t revocation_deadline(const Revocation *revocation);

/* Tells the peers that were granted the object of its key, and of their tickets. */
void revocation_announce_key(const Object *object);

MessageHandler revocation_on_withdraw;
MessageHandler revocation_on_rekey;
