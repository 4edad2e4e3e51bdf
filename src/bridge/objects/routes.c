#include "bridge/objects/routes.h"
#include "bridge/objects/hand-over.h"

static bool is_claiming(const Object *object) {
    return object->claim.n_open > 0;
}

static bool has_strong_route(const Object *object) {
    return object->home.strong_count > 0 || object->relay.strong_count > 0;
}

bool routes_relay_gives_more(const Object *object) {
    return object->relay.peer && (!object->home.peer || (object->relay.strong_count > 0 &&
                                                         object->home.strong_count == 0));
}

Route *route_find(const Peer *peer, uint64_t slot) {
    return INDEX_FIND(&peer_objects(peer)->routes, slot, Route, by_slot);
}

Route *routes_choose(Object *object) {
    if (object->home.strong_count > 0)
        return &object->home;
    return !is_claiming(object) && object->relay.strong_count > 0 ? &object->relay : NULL;
}

Peer *routes_peer(const Object *object) {
    if (is_claiming(object))
        return peer_find(object->objects->shared, object->identity->home);
    return object->home.peer ? object->home.peer : object->relay.peer;
}

static void route_forget(Route *route) {
    index_remove(&peer_objects(route->peer)->routes, &route->by_slot);
    *route = (Route){0};
}

static void route_release(Route *route) {
    if (!route->peer)
        return;
    PEER_SEND_NUMBERS(route->peer, MESSAGE_RELEASE, route->by_slot.number, route->count,
                      route->strong_count);
    route_forget(route);
}

static void route_weaken(Route *route) {
    if (route->strong_count == 0)
        return;
    PEER_SEND_NUMBERS(route->peer, MESSAGE_RELEASE, route->by_slot.number, 0, route->strong_count);
    route->strong_count = 0;
}

void routes_release_all(Object *object) {
    route_release(&object->home);
    route_release(&object->relay);
    list_unlink(&object->without_home);
}

void routes_check_reach(Object *object) {
    if (!object->home.peer && !object->relay.peer && !is_claiming(object))
        object_kill(object);
    else
        object_touch(object);
}

static void route_lose(Route *route) {
    Object *object = route->object;
    /* Going on by another way after oneway calls were lost would leave a gap in their order. */
    const bool is_fatal = route == &object->home || route->oneway_sent > 0;
    route_forget(route);
    if (is_fatal)
        object_kill(object);
    else
        routes_check_reach(object);
}

void routes_review(Object *object) {
    if (object->holds[true] == 0) {
        route_weaken(&object->home);
        route_weaken(&object->relay);
    } else if (!has_strong_route(object) && !is_claiming(object)) {
        object_kill(object);
        return;
    }
    if (!routes_relay_gives_more(object) && object->relay.oneway_sent == 0)
        route_release(&object->relay);
}

void reference_describe(Reference *reference, const Grant *grant) {
    const Object *object = grant->object;
    reference->kind = REFERENCE_GRANTED;
    reference->slot = grant->by_slot.number;
    reference->number = object->identity->number;
    reference->key = object->identity->key;
    reference->ticket = grant_ticket(grant);
    reference->map_size = object->map_size;
    memcpy(reference->home, object->identity->home, strlen(object->identity->home) + 1);
}

/* Asks the home to keep the object until it is claimed, should this node go first. */
static void announce_claimant(const Object *object, const Peer *claimant) {
    WireWriter *writer = peer_begin(object->home.peer, MESSAGE_HANDED, 2);
    wire_put_uint(writer, object->home.by_slot.number);
    wire_put_string(writer, claimant->name);
    peer_send_control(object->home.peer);
}

void reference_give(Reference *reference, Peer *peer, Object *object, bool strong,
                    GrantReason grant_reason) {
    reference->kind = REFERENCE_DEAD;
    reference->strong = strong;
    if (!object || object->is_dead)
        return;
    const Route *route = object->home.peer == peer ? &object->home : &object->relay;
    if (route->peer == peer && (!strong || route->strong_count > 0)) {
        reference->kind = REFERENCE_RETURNED;
        reference->slot = route->by_slot.number;
        return;
    }
    const Grant *grant = grant_give(peer, object, strong, grant_reason);
    if (!grant)
        return;
    reference_describe(reference, grant);
    if (grant->count == 1 && object->home.peer && object->home.peer != peer)
        announce_claimant(object, peer);
}

void reference_write(WireWriter *writer, const Reference *reference) {
    static const size_t n_fields[] = {
        [REFERENCE_DEAD] = 2, [REFERENCE_RETURNED] = 3, [REFERENCE_GRANTED] = 8};
    wire_put_array(writer, n_fields[reference->kind]);
    wire_put_uint(writer, reference->kind);
    wire_put_bool(writer, reference->strong);
    if (reference->kind == REFERENCE_DEAD)
        return;
    wire_put_uint(writer, reference->slot);
    if (reference->kind == REFERENCE_RETURNED)
        return;
    wire_put_uint(writer, reference->number);
    wire_put_uint(writer, reference->key);
    ticket_write(writer, &reference->ticket);
    wire_put_string(writer, reference->home);
    wire_put_uint(writer, reference->map_size);
}

void reference_read(WireReader *fields, Reference *reference) {
    WireReader inner;
    wire_get_array(fields, &inner, UINT32_MAX);
    const uint64_t kind = wire_get_u64(&inner);
    reference->kind = kind <= REFERENCE_GRANTED ? (ReferenceKind)kind : REFERENCE_DEAD;
    reference->strong = wire_get_bool(&inner);
    if (reference->kind == REFERENCE_DEAD)
        return;
    reference->slot = wire_get_u64(&inner);
    if (reference->kind == REFERENCE_RETURNED)
        return;
    reference->number = wire_get_u64(&inner);
    reference->key = wire_get_u64(&inner);
    ticket_read(&inner, &reference->ticket);
    wire_get_string(&inner, reference->home, sizeof reference->home);
    reference->map_size = wire_left(&inner) ? wire_get_u32(&inner) : 0;
    if (!wire_error(fields) && reference->home[0] && !config_is_node_name(reference->home))
        wire_fail(fields, "an object's home is not a node's name");
    if (!wire_error(fields))
        name_to_lower_case(reference->home);
}

static Object *take_returned(const Peer *peer, const Reference *reference) {
    const Grant *grant = grant_find(peer, reference->slot);
    return grant && (!reference->strong || grant->strong_count > 0) ? grant->object : NULL;
}

static void decline(Peer *peer, const Reference *reference) {
    PEER_SEND_NUMBERS(peer, MESSAGE_RELEASE, reference->slot, 1, reference->strong);
}

/* The object went round through relays, and comes home from a peer that has no grant of ours. */
static Object *take_own(Peer *peer, const Reference *reference) {
    decline(peer, reference);
    Object *object = object_find_local(peer_objects(peer)->objects, reference->number);
    if (!object || !grant_find_ticket(object, &reference->ticket))
        return NULL;
    return !reference->strong || object->handle_is_strong ? object : NULL;
}

/* A peer that has the object strongly cannot have it through us, if we give it only weakly. */
static bool needs_stronger_relay(const Object *object, const Reference *reference) {
    return reference->strong && !has_strong_route(object) && object->holds[true] == 0;
}

/* The route that a slot which is new to us becomes, or NULL if it is not needed. */
static Route *choose_route(Peer *peer, Object *object, bool is_new, const Reference *reference) {
    if (strcmp(object->identity->home, peer->name) == 0) {
        if (object->home.peer)
            return NULL;
        list_unlink(&object->without_home);
        object->claim.is_denied = false;
        return &object->home;
    }
    if (!is_new && object->relay.peer != peer)
        hand_over_note_rival(object, &reference->ticket);
    if (!is_new && !needs_stronger_relay(object, reference))
        return NULL;
    route_release(&object->relay);
    return &object->relay;
}

static Object *count_reference(Route *route, const Reference *reference) {
    route->object->map_size = MIN(reference->map_size, DRIVER_MAP_SIZE);
    Object *object = route->object;
    route->count++;
    if (reference->strong && route->strong_count++ == 0)
        object_touch(object);
    hand_over_seek_home(object);
    return object->is_dead ? NULL : object;
}

static Object *take_new_slot(Peer *peer, const char *home, const Reference *reference) {
    Object *object =
        object_find(peer_objects(peer)->objects, home, reference->number, reference->key);
    const bool is_new = !object;
    if (is_new)
        object =
            object_new_remote(peer_objects(peer)->objects, home, reference->number, reference->key);
    Route *route = choose_route(peer, object, is_new, reference);
    if (!route) {
        decline(peer, reference);
        return object;
    }
    *route = (Route){.peer = peer, .object = object};
    index_add(&peer_objects(peer)->routes, &route->by_slot, reference->slot);
    if (route == &object->home)
        object->ticket = reference->ticket;
    else if (!object->home.peer)
        hand_over_set_ticket(object, &reference->ticket);
    return count_reference(route, reference);
}

static Object *take_granted(Peer *peer, const Reference *reference, WireReader *fields) {
    const char *home = reference->home[0] ? reference->home : peer->name;
    if (strcasecmp(home, peer->shared->config->node.name) == 0)
        return take_own(peer, reference);

    Route *route = route_find(peer, reference->slot);
    if (!route &&
        CONTEXTS_TOTAL(each, peer, index_count(&peer_objects(each)->routes)) < MAX_PEER_OBJECTS)
        return take_new_slot(peer, home, reference);
    /* The keys may differ: see hand-over.h. */
    if (route && route->object->identity->number == reference->number &&
        strcmp(route->object->identity->home, home) == 0)
        return count_reference(route, reference);
    wire_fail(fields, route ? "it uses one slot for two objects" : "too many objects");
    return NULL;
}

Object *reference_take(Peer *peer, const Reference *reference, WireReader *fields) {
    switch (reference->kind) {
    case REFERENCE_RETURNED:
        return take_returned(peer, reference);
    case REFERENCE_GRANTED:
        return take_granted(peer, reference, fields);
    default:
        return NULL;
    }
}

void routes_end_session(Peer *peer) {
    INDEX_FOR_EACH (route, &peer_objects(peer)->routes, Route, by_slot)
        route_lose(route);
}

void routes_on_dead(Peer *peer, WireReader *fields) {
    Route *route = route_find(peer, wire_get_u64(fields));
    if (route && !wire_error(fields))
        route_lose(route);
}
