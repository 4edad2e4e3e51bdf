/*
 * What peers were given. Each reference sent adds one to the count of a grant, and a release says
 * how many it returns, so one that crosses a new reference is harmless. A grant is known by a slot
 * number that its session never uses again.
 */
#pragma once

#include "bridge/objects/grant-origins.h"
#include "bridge/objects/object.h"

/* One for each object and peer name. It outlasts its slot, so that its ticket stays good. */
typedef struct Grant {
    Object *object;
    Peer *peer;
    List of_object;
    IndexEntry by_slot; /* while `count` is above 0 */
    uint64_t count;
    uint64_t strong_count;
    bool holds[2];
    size_t n_calls; /* two-way calls in flight */

    Ticket ticket; /* away from home its stem is the branch that the peer is given */
    bool is_revoked;
    Origins origins;

    /* Peers that are about to claim the object with this ticket, and must not find it gone. */
    size_t n_claimants;
    List lingering;
    uint64_t linger_deadline;
} Grant;

/* Why an object is being given. With neither field, a local program passed it in a call. */
typedef struct GrantReason {
    const char *name;    /* it is exported under this name */
    const Grant *parent; /* it is in a reply of this grant's object */
} GrantReason;

Grant *grant_find(const Peer *peer, uint64_t slot);
/* Whether the peer has been given the object, and has not had it revoked. */
bool grant_is_in_force(const Object *object, const Peer *peer);
/* The grant of this local object that the ticket stems from, unless it was revoked. */
Grant *grant_find_ticket(const Object *object, const Ticket *ticket);
/* The ticket that the grant's peer is given. */
Ticket grant_ticket(const Grant *grant);
/* Voids the grant's ticket and all its branches, for another with the same stem. */
void grant_draw_proof(Grant *grant);

/* Counts one more reference. NULL: the peer has too many. */
Grant *grant_give(Peer *peer, Object *object, bool strong, GrantReason grant_reason);
/* The same for a peer that shows a ticket for a local object. NULL also if that is void. */
Grant *grant_inherit(Peer *peer, const Object *object, const Ticket *ticket, bool strong);
void grant_revoke(Grant *grant);

/* For an object that has died, and one that is being freed. */
void grants_close_all(Object *object);
void grants_free_all(Object *object);

/* `timeout_ns` is how long claimants may still claim. */
void grants_end_session(Peer *peer, uint64_t timeout_ns);
void grants_expire(Objects *objects);
uint64_t grants_deadline(const Objects *objects);

/* Whether the peer may be given so many more objects. */
bool grants_have_room(const Peer *peer, size_t count);

MessageHandler grants_on_release;
MessageHandler grants_on_handed;
