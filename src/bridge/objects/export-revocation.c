#include "bridge/objects/export-revocation.h"
#include "base/clock.h"
#include "bridge/objects/hand-over.h"

#define SWEEP_PAUSE_NS NS_PER_SECOND

void revocation_schedule_key(Object *object) {
    object->must_send_key = true;
    object->objects->revocation.is_due = true;
}

void revocation_change_key(Object *object, uint64_t key) {
    object_set_identity(object, object->identity->number, key);
    revocation_schedule_key(object);
}

/* The revoked peer may have been shown a branch of any ticket. */
static void draw_secrets(Object *object) {
    object_set_identity(object, object->identity->number, shared_random(object->objects->shared));
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object)
        grant_draw_proof(grant);
}

static void announce_key(const Object *object) {
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object) {
        if (grant->count == 0)
            continue;
        const Ticket ticket = grant_ticket(grant);
        WireWriter *writer = peer_begin(grant->peer, MESSAGE_REKEY, 3);
        wire_put_uint(writer, grant->by_slot.number);
        wire_put_uint(writer, object->identity->key);
        ticket_write(writer, &ticket);
        peer_send_control(grant->peer);
    }
}

static void sweep_object(Object *object) {
    Objects *objects = object->objects;
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object) {
        if (grant->is_revoked || (origins_prune(&grant->origins, objects->shared->config) &&
                                  config_find_peer(objects->shared->config, grant->peer->name)))
            continue;
        grant_revoke(grant);
        if (object->is_local)
            object->must_send_key = true;
        else if (object->home.peer)
            PEER_SEND_NUMBERS(object->home.peer, MESSAGE_WITHDRAW, object->home.by_slot.number,
                              grant->ticket.stem);
    }
    if (!object->must_send_key)
        return;
    object->must_send_key = false;
    if (object->is_local)
        draw_secrets(object);
    announce_key(object);
    waiters_resume(&object->exports);
}

void revocation_sweep(Objects *objects) {
    INDEX_FOR_EACH (object, &objects->by_serial, Object, by_serial)
        sweep_object(object);
    if (objects->revocation.is_due)
        objects->revocation = (Revocation){.not_before = objects->shared->now + SWEEP_PAUSE_NS};
}

uint64_t revocation_deadline(const Revocation *revocation) {
    return revocation->is_due ? revocation->not_before : UINT64_MAX;
}

void revocation_on_withdraw(Peer *peer, WireReader *fields) {
    Grant *grant = grant_find(peer, wire_get_u64(fields));
    const uint64_t branch = wire_get_u64(fields);
    if (wire_error(fields) || !grant || !grant->object->is_local)
        return;
    /* At once, in case the branch has not been claimed with yet. */
    grant_draw_proof(grant);
    origins_withdraw_branch(peer_objects(peer)->objects, grant->ticket.stem, branch);
    revocation_schedule_key(grant->object);
}

void revocation_on_rekey(Peer *peer, WireReader *fields) {
    const Route *route = route_find(peer, wire_get_u64(fields));
    const uint64_t key = wire_get_u64(fields);
    Ticket ticket;
    ticket_read(fields, &ticket);
    if (wire_error(fields) || !route)
        return;
    Object *object = route->object;
    const bool is_from_home = route == &object->home;
    if (!is_from_home && object->home.peer)
        return;
    /* A hand-over with the new key may have come first, and made a proxy of its own. */
    Object *twin = object_find(peer_objects(peer)->objects, object->identity->home,
                               object->identity->number, key);
    const bool is_taken = twin && twin != object;
    if (is_taken && is_from_home)
        revocation_change_key(twin, shared_random(peer->shared));
    revocation_change_key(object, is_taken && !is_from_home ? shared_random(peer->shared) : key);
    hand_over_set_ticket(object, &ticket);
    hand_over_seek_home(object);
}
