/*
 * Why a peer has an object or a stream. An origin is one way by which it came: a name that was
 * exported to some peer, and then each hand-over from peer to peer. What comes in the replies of an
 * object has that object's origins. A thing is revoked when the last of its origins is withdrawn.
 */
#pragma once

#include "bridge/objects/object.h"

typedef struct Origin Origin;

/* All zeros is none, as for what a local program has passed in a call. */
typedef struct Origins {
    Origin **items;
    size_t count;
} Origins;

void origins_deinit(Origins *origins);

void origins_add_name(Origins *origins, Peer *peer, const char *name);
void origins_add_all(Origins *origins, const Origins *others);
/* For a claimant that has shown a ticket of `giver`, who has the object by `givers_origins`. */
void origins_add_hand_over(Origins *origins, const Origins *givers_origins, Peer *giver,
                           const Ticket *shown);

bool origins_are_all_hand_overs(const Origins *origins);

/* The giver takes back what was claimed with the branch `number` of its ticket. */
void origins_withdraw_branch(Objects *objects, uint64_t stem, uint64_t number);

/* Forgets the origins that have been withdrawn. False if that took the last. */
bool origins_prune(Origins *origins, const Config *config);
