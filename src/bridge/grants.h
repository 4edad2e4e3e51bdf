/*
 * What peers were given. Each reference sent adds one to the count of a grant, and a release says
 * how many it returns, so one that crosses a new reference is harmless. A grant is known by a slot
 * number that its session never uses again.
 *
 * A grant remembers its origins: the exported names that gave it, themselves or through the replies
 * of what they gave. It is revoked when the last of them is withdrawn.
 */
#pragma once

#include "bridge/objects.h"

typedef struct Origin Origin;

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

    uint64_t ticket;
    bool is_revoked;
    Origin **origins;
    size_t n_origins;

    /* Peers that are about to claim the object with this ticket, and must not find it gone. */
    size_t n_heirs;
    List lingering;
    uint64_t linger_deadline;
} Grant;

/* Why an object is being given. With neither field, a local program passed it in a call. */
typedef struct Occasion {
    const char *name;    /* it is exported under this name */
    const Grant *parent; /* it is in a reply of this grant's object */
} Occasion;

Grant *grant_find(const Peer *peer, uint64_t slot);
/* The grant of this local object that has this ticket, unless it was revoked. */
Grant *grant_find_ticket(const Object *object, uint64_t ticket);

/* Counts one more reference. NULL: its occasion has been revoked, or the peer has too many. */
Grant *grant_give(Peer *peer, Object *object, bool strong, Occasion occasion);
/* The same for a peer that has shown the ticket of another's grant. */
Grant *grant_inherit(Peer *peer, Grant *elder, bool strong);

/* For an object that has died, and one that is being freed. */
void grants_close_all(Object *object);
void grants_free_all(Object *object);

/* `timeout_ns` is how long heirs may still claim. */
void grants_end_session(Peer *peer, uint64_t timeout_ns);
/* Revokes what the current conf file no longer allows. */
void grants_reload(Core *core);
void grants_expire(Core *core);
uint64_t grants_deadline(const Core *core);

MessageHandler grants_on_release;
MessageHandler grants_on_handed;
