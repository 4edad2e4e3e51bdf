#include "bridge/objects/grants.h"

static void set_holds(Grant *grant, bool weak, bool strong) {
    const bool wanted[2] = {weak, strong};
    for (int i = 0; i < 2; i++) {
        if (grant->holds[i] != wanted[i])
            (wanted[i] ? object_hold : object_drop)(grant->object, i);
        grant->holds[i] = wanted[i];
    }
}

static void hold_as_counted(Grant *grant) {
    list_unlink(&grant->lingering);
    set_holds(grant, grant->count > 0, grant->strong_count > 0);
}

static void free_slot(Grant *grant) {
    index_remove(&peer_objects(grant->peer)->grants, &grant->by_slot);
    grant->count = 0;
    grant->strong_count = 0;
}

static void grant_close(Grant *grant) {
    if (grant->count > 0) {
        PEER_SEND_NUMBERS(grant->peer, MESSAGE_DEAD, grant->by_slot.number);
        free_slot(grant);
    }
    hold_as_counted(grant);
}

Grant *grant_find(const Peer *peer, uint64_t slot) {
    return INDEX_FIND(&peer_objects(peer)->grants, slot, Grant, by_slot);
}

Grant *grant_find_ticket(const Object *object, const Ticket *ticket) {
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object)
        if (!grant->is_revoked && ticket_stems_from(ticket, &grant->ticket))
            return grant;
    return NULL;
}

Ticket grant_ticket(const Grant *grant) {
    const Object *object = grant->object;
    return object->is_local ? grant->ticket : ticket_branch(&object->ticket, grant->ticket.stem);
}

void grant_draw_proof(Grant *grant) {
    for (size_t at = 0; at < TICKET_PROOF_SIZE; at += sizeof(uint64_t)) {
        const uint64_t random = shared_random(grant->object->objects->shared);
        memcpy(grant->ticket.proof + at, &random, sizeof random);
    }
}

static Grant *find_for_node(const Object *object, const Peer *peer) {
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object)
        if (peer_is_same_node(grant->peer, peer))
            return grant;
    return NULL;
}

bool grant_is_in_force(const Object *object, const Peer *peer) {
    const Grant *grant = find_for_node(object, peer);
    return grant && !grant->is_revoked;
}

static Grant *grant_of(Object *object, Peer *peer) {
    Grant *grant = find_for_node(object, peer);
    if (grant)
        return grant;
    grant = shared_allocate(object->objects->shared, COUNTER_GRANTS, sizeof *grant);
    grant->object = object;
    grant->peer = peer_ref(peer);
    /* As after a revocation, opening it draws a ticket. */
    grant->is_revoked = true;
    list_init(&grant->lingering);
    list_append(&object->grants, &grant->of_object);
    return grant;
}

static void open_slot(Grant *grant, Peer *peer) {
    Peer *earlier = grant->peer;
    grant->peer = peer_ref(peer);
    peer_unref(earlier);
    if (grant->is_revoked) {
        grant->ticket.stem = shared_random(peer->shared);
        grant_draw_proof(grant);
    }
    grant->is_revoked = false;
    grant->n_claimants = 0;
    index_add(&peer_objects(peer)->grants, &grant->by_slot, peer_next_number(peer));
}

bool grants_have_room(const Peer *peer, size_t count) {
    return CONTEXTS_TOTAL(each, peer, index_count(&peer_objects(each)->grants)) + count <=
           MAX_PEER_OBJECTS;
}

/*
 * A grant that had lapsed starts with no origins, unless `keeps_origins`. A relay's keeps them in
 * any case, since its peer may have released it only to hold the object from the home.
 */
static bool count_reference(Grant *grant, Peer *peer, bool strong, bool keeps_origins) {
    if (grant->count == 0) {
        if (!grants_have_room(peer, 1))
            return false;
        open_slot(grant, peer);
        if (!keeps_origins && grant->object->is_local)
            origins_deinit(&grant->origins);
    }
    grant->count++;
    grant->strong_count += strong;
    hold_as_counted(grant);
    return true;
}

Grant *grant_give(Peer *peer, Object *object, bool strong, GrantReason grant_reason) {
    Grant *grant = grant_of(object, peer);
    if (!count_reference(grant, peer, strong, grant_reason.parent == grant))
        return NULL;
    if (grant_reason.name)
        origins_add_name(&grant->origins, peer, grant_reason.name);
    else if (grant_reason.parent && grant_reason.parent->origins.count > 0)
        origins_add_all(&grant->origins, &grant_reason.parent->origins);
    else if (origins_are_all_hand_overs(&grant->origins))
        origins_deinit(&grant->origins); /* no other peer can take back what this node gives */
    return grant;
}

Grant *grant_inherit(Peer *peer, const Object *object, const Ticket *ticket, bool strong) {
    Grant *givers_grant = grant_find_ticket(object, ticket);
    Grant *grant = givers_grant ? grant_of(givers_grant->object, peer) : NULL;
    const bool is_unconditional = grant && grant->count > 0 && grant->origins.count == 0;
    if (!grant || !count_reference(grant, peer, strong, grant == givers_grant))
        return NULL;
    if (grant == givers_grant)
        return grant;
    if (!is_unconditional)
        origins_add_hand_over(&grant->origins, &givers_grant->origins, givers_grant->peer, ticket);
    if (givers_grant->n_claimants > 0 && --givers_grant->n_claimants == 0)
        hold_as_counted(givers_grant);
    return grant;
}

void grant_revoke(Grant *grant) {
    grant->is_revoked = true;
    origins_deinit(&grant->origins);
    grant_close(grant);
}

void grants_close_all(Object *object) {
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object)
        grant_close(grant);
}

void grants_free_all(Object *object) {
    for (Grant *grant; (grant = LIST_POP(&object->grants, Grant, of_object));) {
        origins_deinit(&grant->origins);
        peer_unref(grant->peer);
        shared_release(object->objects->shared, COUNTER_GRANTS, grant);
    }
}

void grants_end_session(Peer *peer, uint64_t timeout_ns) {
    Objects *objects = peer_objects(peer)->objects;
    INDEX_FOR_EACH (grant, &peer_objects(peer)->grants, Grant, by_slot) {
        free_slot(grant);
        if (grant->n_claimants == 0) {
            hold_as_counted(grant);
            continue;
        }
        grant->linger_deadline = objects->shared->now + timeout_ns;
        list_append(&objects->lingering, &grant->lingering);
    }
}

void grants_expire(Objects *objects) {
    LIST_FOR_EACH (grant, &objects->lingering, Grant, lingering)
        if (grant->linger_deadline <= objects->shared->now)
            hold_as_counted(grant);
}

uint64_t grants_deadline(const Objects *objects) {
    uint64_t deadline = UINT64_MAX;
    LIST_FOR_EACH (grant, &objects->lingering, Grant, lingering)
        deadline = MIN(deadline, grant->linger_deadline);
    return deadline;
}

void grants_on_release(Peer *peer, WireReader *fields) {
    Grant *grant = grant_find(peer, wire_get_u64(fields));
    const uint64_t count = wire_get_u64(fields);
    const uint64_t strong_count = wire_get_u64(fields);
    if (wire_error(fields) || !grant)
        return;
    if (count > grant->count || strong_count > grant->strong_count) {
        wire_fail(fields, "it releases more references than it was given");
        return;
    }
    grant->count -= count;
    grant->strong_count -= strong_count;
    if (grant->count == 0)
        free_slot(grant);
    hold_as_counted(grant);
}

void grants_on_handed(Peer *peer, WireReader *fields) {
    Grant *grant = grant_find(peer, wire_get_u64(fields));
    char name[CONFIG_NAME_MAX + 1];
    wire_get_string(fields, name, sizeof name);
    if (wire_error(fields) || !grant)
        return;
    name_to_lower_case(name);
    Peer *claimant = peer_find(peer->shared, name);
    if (claimant && grant_of(grant->object, claimant)->count == 0)
        grant->n_claimants++;
}
