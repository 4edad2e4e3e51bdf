/*
 * References on the wire, and the way from a proxy to its object.
 *
 * Whoever sends a reference grants it, and so offers to relay calls until the receiver has claimed
 * it from the object's home. An object keeps one relay at most, the first, so relays form a tree
 * and never a ring.
 */
#pragma once

#include "bridge/objects/grants.h"

typedef struct Reference {
    ReferenceKind kind;
    uint64_t slot;
    bool strong;
    uint64_t number;
    uint64_t key;
    Ticket ticket;
    char home[CONFIG_NAME_MAX + 1]; /* empty for the sender */
    uint32_t map_size;
} Reference;

/* Counts the reference as sent, so it must be written next. NULL gives a dead one. */
void reference_give(Reference *reference, Peer *peer, Object *object, bool strong,
                    GrantReason grant_reason);
/* Fills in all but `strong`. */
void reference_describe(Reference *reference, const Grant *grant);
void reference_write(WireWriter *writer, const Reference *reference);

void reference_read(WireReader *fields, Reference *reference);
/* Counts it as received. Gives NULL for a dead object, and for one that the peer does not hold. */
Object *reference_take(Peer *peer, const Reference *reference, WireReader *fields);

Route *route_find(const Peer *peer, uint64_t slot);
/* Where calls to a live proxy go. NULL: wait for the object to change. */
Route *routes_choose(Object *object);

/* The peer that they go to, or that they wait for. Never NULL. */
Peer *routes_peer(const Object *object);
bool routes_relay_gives_more(const Object *object);
/* After a route has gone or a claim has ended: the object dies if nothing leads to it. */
void routes_check_reach(Object *object);

/* Gives back what the object's holders no longer need. */
void routes_review(Object *object);
void routes_release_all(Object *object);

void routes_end_session(Peer *peer);

MessageHandler routes_on_dead;
