/*
 * Whether a peer that the broker knows as root still is. The check can only take privilege away.
 *
 * An endpoint that cannot look it up says so in its presence. Root then sends a proof ahead of its
 * messages now and then, and without one it counts as nobody.
 */
#pragma once

#include "driver/endpoint/peers/peer-process.h"

/* For the start, and after a change of uid: asks for proofs if they look like being needed. */
void root_check_visibility(Peers *peers);

/* The uid of the message that is being taken from a peer whose `uid` is 0. */
uid_t root_check(PeerProcess *peer);
/* -EBADMSG: there is none. */
int root_take_proof(PeerProcess *peer);
/* Reads the links. Part of housekeeping. */
void root_expire_proofs(Peers *peers, uint64_t now);

/* Ahead of a message to a peer that wants proof. */
int root_prove(PeerProcess *peer);
/* Ahead of a request that takes privilege. */
void root_prove_to_broker(Peers *peers);
