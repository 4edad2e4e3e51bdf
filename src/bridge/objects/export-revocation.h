/*
 * Taking objects back, which kills the peer's handles. Closing a grant stops calls, but the peer
 * still knows the object's identity, and could name it to another holder as if it had it. So each
 * revocation gives the object a new key, which goes down the grants that are left.
 *
 * A node that revokes its grant of another home's object tells the home, since the peer may have
 * claimed the object there.
 */
#pragma once

#include "bridge/objects/object.h"

/* Revokes the grants that the conf file, or a peer that handed them on, no longer allows. */
void revocation_sweep(Objects *objects);
uint64_t revocation_deadline(const Revocation *revocation);

/* The next sweep tells the object's key to its holders. At home it draws a new one first. */
void revocation_schedule_key(Object *object);
/* Gives a proxy another key, which the next sweep tells to the peers that were granted it. */
void revocation_change_key(Object *object, uint64_t key);

MessageHandler revocation_on_withdraw;
MessageHandler revocation_on_rekey;
