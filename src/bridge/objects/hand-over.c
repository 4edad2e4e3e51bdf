#include "bridge/objects/hand-over.h"
#include "bridge/objects/export-revocation.h"

static void deny(Object *object) {
    if (object->home.peer || object->claim.has_rivals) {
        object_kill(object);
        return;
    }
    object->claim.is_denied = true;
    revocation_change_key(object, shared_random(object->objects->shared));
}

static bool has_most_claims(const Peer *home) {
    return CONTEXTS_TOTAL(each, home, peer_objects(each)->n_claims) == MAX_PEER_CLAIMS;
}

/* Other peers decide how often the home is asked, and must not fill its session that way. */
static void ask_home(Object *object, const Ticket *ticket) {
    Peer *home = peer_find(object->objects->shared, object->identity->home);
    const bool is_full = home && has_most_claims(home);
    if (is_full && object->claim.n_open == 0)
        deny(object);
    if (!home || is_full)
        return;
    peer_objects(home)->n_claims++;
    object->claim.n_open++;
    WireWriter *writer = peer_begin(home, MESSAGE_CLAIM, 4);
    wire_put_uint(writer, object_serial(object));
    wire_put_uint(writer, object->identity->number);
    ticket_write(writer, ticket);
    wire_put_bool(writer, object->claim.is_strong);
    peer_send_control(home);
}

void hand_over_seek_home(Object *object) {
    Claim *claim = &object->claim;
    if (claim->n_open > 0 || claim->is_denied || !routes_relay_gives_more(object))
        return;
    claim->is_strong = object->relay.strong_count > 0;
    claim->is_met = false;
    ask_home(object, &object->ticket);
}

Object *hand_over_claim_name(Peer *home, const char *name, uint64_t number, uint64_t key) {
    PeerObjects *state = peer_objects(home);
    if (has_most_claims(home))
        return NULL;
    Object *known = object_find(state->objects, home->name, number, key);
    Object *object = known ?: object_new_remote(state->objects, home->name, number, key);
    Claim *claim = &object->claim;
    claim->is_by_name_alone = !known || (claim->is_by_name_alone && claim->n_open > 0 &&
                                         strcmp(object->label, name) == 0);
    if (claim->n_open++ == 0 || !claim->is_strong)
        claim->is_met = false;
    claim->is_strong = true;
    state->n_claims++;
    object_set_label(object, name);
    WireWriter *writer = peer_begin(home, MESSAGE_NAME_CLAIM, 2);
    wire_put_uint(writer, object_serial(object));
    wire_put_string(writer, name);
    peer_send_control(home);
    return object;
}

void hand_over_set_ticket(Object *object, const Ticket *ticket) {
    const bool is_new = !ticket_equals(&object->ticket, ticket);
    object->ticket = *ticket;
    object->claim.is_denied = false;
    if (is_new && object->claim.n_open > 0 && routes_relay_gives_more(object))
        ask_home(object, ticket);
}

void hand_over_note_rival(Object *object, const Ticket *ticket) {
    if (object->home.peer)
        return;
    object->claim.has_rivals = true;
    if (object->claim.n_open > 0 && !ticket_equals(&object->ticket, ticket))
        ask_home(object, ticket);
}

void hand_over_begin_session(Peer *peer) {
    LIST_FOR_EACH (object, &peer_objects(peer)->objects->without_home, Object, without_home)
        if (strcmp(object->identity->home, peer->name) == 0)
            hand_over_seek_home(object);
}

void hand_over_end_session(Peer *peer) {
    LIST_FOR_EACH (object, &peer_objects(peer)->objects->without_home, Object, without_home) {
        if (strcmp(object->identity->home, peer->name) == 0) {
            object->claim = (Claim){.has_rivals = object->claim.has_rivals};
            routes_check_reach(object);
        }
    }
}

void hand_over_on_claim(Peer *peer, WireReader *fields) {
    const uint64_t tag = wire_get_u64(fields);
    const uint64_t number = wire_get_u64(fields);
    Ticket ticket;
    ticket_read(fields, &ticket);
    const bool strong = wire_get_bool(fields);
    if (wire_error(fields))
        return;
    const Object *object = object_find_local(peer_objects(peer)->objects, number);
    Reference reference = {.strong = strong && object && object->handle_is_strong};
    const Grant *grant = object ? grant_inherit(peer, object, &ticket, reference.strong) : NULL;
    if (grant)
        reference_describe(&reference, grant);
    WireWriter *writer = peer_begin(peer, MESSAGE_CLAIMED, 2);
    wire_put_uint(writer, tag);
    reference_write(writer, &reference);
    peer_send_control(peer);
}

/*
 * The key may have changed while the object was on its way here. And a name may have passed to
 * another object since it was offered, as when a lazy service has stopped and started again.
 */
static void adopt_identity(Object *object, const Peer *home, const Reference *granted) {
    const Identity *identity = object->identity;
    const bool may_differ =
        object->claim.is_by_name_alone && !object->claim.has_rivals && !object->relay.peer;
    if (granted->kind != REFERENCE_GRANTED ||
        (granted->number != identity->number && !may_differ) || object->home.peer ||
        route_find(home, granted->slot) ||
        object_find(object->objects, identity->home, granted->number, granted->key))
        return;
    object_set_identity(object, granted->number, granted->key);
    revocation_schedule_key(object);
}

void hand_over_on_claimed(Peer *peer, WireReader *fields) {
    Object *object = object_find_proxy(peer_objects(peer)->objects, wire_get_u64(fields));
    Reference reference;
    reference_read(fields, &reference);
    if (wire_error(fields))
        return;
    peer_objects(peer)->n_claims -= peer_objects(peer)->n_claims > 0;
    if (!object || object->claim.n_open == 0 || strcmp(object->identity->home, peer->name) != 0) {
        reference_take(peer, &reference, fields);
        /* An object that nobody holds must not keep the next claim's proxy from its identity. */
        objects_review(peer_objects(peer)->objects);
        return;
    }
    Claim *claim = &object->claim;
    adopt_identity(object, peer, &reference);
    if (reference_take(peer, &reference, fields) == object)
        claim->is_met |= reference.strong || !claim->is_strong;
    if (--claim->n_open == 0 && !claim->is_met && routes_relay_gives_more(object))
        deny(object);
    if (object->is_dead)
        return;
    hand_over_seek_home(object);
    routes_check_reach(object);
    waiters_resume(&object->exports);
}
