/*
 * Going from a relay to an object's home. A node that has a session with the home shows it the
 * ticket that came with the reference, and calls wait for the answer.
 *
 * The answer is also the only check on a relay, which may have made the reference up. So a proxy
 * whose claim is denied no longer stands for that identity: it takes a key that nobody else has.
 * If other peers' references have led to it meanwhile it dies, lest their calls go to the relay.
 */
#pragma once

#include "bridge/objects/routes.h"

/* Claims the object if a relay gives it more than its home does, and the home can be asked. */
void hand_over_seek_home(Object *object);
/* Replaces the object's ticket, which a claim that is open or was denied then tries too. */
void hand_over_set_ticket(Object *object, const Ticket *ticket);
/* A peer other than its relay and its home has sent the object, with this ticket. */
void hand_over_note_rival(Object *object, const Ticket *ticket);

/*
 * The proxy for an object that its home has offered under a name, which is claimed by that name.
 * NULL: the home has too many claims to answer.
 */
Object *hand_over_claim_name(Peer *home, const char *name, uint64_t number, uint64_t key);

void hand_over_begin_session(Peer *peer);
void hand_over_end_session(Peer *peer);

MessageHandler hand_over_on_claim;
MessageHandler hand_over_on_claimed;
