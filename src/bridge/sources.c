#include "bridge/sources.h"
#include "bridge/core.h"
#include <stdio.h>

static bool is_claiming(const Object *object) {
    return object->claim == CLAIM_WEAK || object->claim == CLAIM_STRONG;
}

static bool has_strong_source(const Object *object) {
    return object->home.strong_count > 0 || object->relay.strong_count > 0;
}

static bool relay_gives_more(const Object *object) {
    return object->relay.peer && (!object->home.peer || (object->relay.strong_count > 0 &&
                                                         object->home.strong_count == 0));
}

Source *source_find(const Peer *peer, uint64_t slot) {
    return INDEX_FIND(&peer->sources, slot, Source, by_slot);
}

Source *sources_route(Object *object) {
    if (object->home.strong_count > 0)
        return &object->home;
    return !is_claiming(object) && object->relay.strong_count > 0 ? &object->relay : NULL;
}

static void source_forget(Source *source) {
    index_remove(&source->peer->sources, &source->by_slot);
    *source = (Source){0};
}

static void source_release(Source *source) {
    if (!source->peer)
        return;
    PEER_SEND_NUMBERS(source->peer, MESSAGE_RELEASE, source->by_slot.number, source->count,
                      source->strong_count);
    source_forget(source);
}

static void source_weaken(Source *source) {
    if (source->strong_count == 0)
        return;
    PEER_SEND_NUMBERS(source->peer, MESSAGE_RELEASE, source->by_slot.number, 0,
                      source->strong_count);
    source->strong_count = 0;
}

void sources_release_all(Object *object) {
    source_release(&object->home);
    source_release(&object->relay);
    list_unlink(&object->homeless);
}

static void seek_home(Object *object) {
    if (object->claim != CLAIM_NONE || !relay_gives_more(object))
        return;
    Peer *home = peer_find(object->core, object->identity->home);
    if (!home)
        return;
    const bool strong = object->relay.strong_count > 0;
    object->claim = strong ? CLAIM_STRONG : CLAIM_WEAK;
    WireWriter *writer = peer_begin(home, MESSAGE_CLAIM, 3);
    wire_put_uint(writer, object->identity->number);
    wire_put_uint(writer, object->ticket);
    wire_put_bool(writer, strong);
    peer_send_control(home);
}

/* After a source has gone or a claim has ended. */
static void judge_reach(Object *object) {
    if (!object->home.peer && !object->relay.peer && !is_claiming(object))
        object_kill(object);
    else
        object_touch(object);
}

static void source_lose(Source *source) {
    Object *object = source->object;
    /* Going on by another way after oneway calls were lost would leave a gap in their order. */
    const bool is_fatal = source == &object->home || source->oneway_sent > 0;
    source_forget(source);
    if (is_fatal)
        object_kill(object);
    else
        judge_reach(object);
}

void sources_review(Object *object) {
    if (object->holds[true] == 0) {
        source_weaken(&object->home);
        source_weaken(&object->relay);
    } else if (!has_strong_source(object) && !is_claiming(object)) {
        object_kill(object);
        return;
    }
    if (!relay_gives_more(object) && object->relay.oneway_sent == 0)
        source_release(&object->relay);
}

static void describe_grant(Reference *reference, const Grant *grant) {
    const Object *object = grant->object;
    reference->kind = REFERENCE_GRANTED;
    reference->slot = grant->by_slot.number;
    reference->number = object->identity->number;
    reference->ticket = object->is_local ? grant->ticket : object->ticket;
    memcpy(reference->home, object->identity->home, strlen(object->identity->home) + 1);
}

/* Asks the home to keep the object for the heir, should this node go before the heir claims it. */
static void announce_heir(const Object *object, const Peer *heir) {
    WireWriter *writer = peer_begin(object->home.peer, MESSAGE_HANDED, 2);
    wire_put_uint(writer, object->home.by_slot.number);
    wire_put_string(writer, heir->name);
    peer_send_control(object->home.peer);
}

void reference_give(Reference *reference, Peer *peer, Object *object, bool strong,
                    Occasion occasion) {
    reference->kind = REFERENCE_DEAD;
    reference->strong = strong;
    if (!object || object->is_dead)
        return;
    const Source *source = object->home.peer == peer ? &object->home : &object->relay;
    if (source->peer == peer && (!strong || source->strong_count > 0)) {
        reference->kind = REFERENCE_RETURNED;
        reference->slot = source->by_slot.number;
        return;
    }
    const Grant *grant = grant_give(peer, object, strong, occasion);
    if (!grant)
        return;
    describe_grant(reference, grant);
    if (grant->count == 1 && object->home.peer && object->home.peer != peer)
        announce_heir(object, peer);
}

void reference_write(WireWriter *writer, const Reference *reference) {
    static const size_t n_fields[] = {
        [REFERENCE_DEAD] = 2, [REFERENCE_RETURNED] = 3, [REFERENCE_GRANTED] = 6};
    wire_put_array(writer, n_fields[reference->kind]);
    wire_put_uint(writer, reference->kind);
    wire_put_bool(writer, reference->strong);
    if (reference->kind == REFERENCE_DEAD)
        return;
    wire_put_uint(writer, reference->slot);
    if (reference->kind == REFERENCE_RETURNED)
        return;
    wire_put_uint(writer, reference->number);
    wire_put_uint(writer, reference->ticket);
    wire_put_string(writer, reference->home);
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
    reference->ticket = wire_get_u64(&inner);
    wire_get_string(&inner, reference->home, sizeof reference->home);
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
    Object *object = object_find(peer->core, "", reference->number);
    if (!object || !grant_find_ticket(object, reference->ticket))
        return NULL;
    return !reference->strong || object->handle_is_strong ? object : NULL;
}

/* A peer that has the object strongly cannot have it through us, if we give it only weakly. */
static bool needs_stronger_relay(const Object *object, const Reference *reference) {
    return reference->strong && !has_strong_source(object) && object->holds[true] == 0;
}

/* The source that a slot which is new to us becomes, or NULL if it is not needed. */
static Source *choose_source(Peer *peer, Object *object, bool is_new, const Reference *reference) {
    if (strcmp(object->identity->home, peer->name) == 0) {
        if (object->home.peer)
            return NULL;
        list_unlink(&object->homeless);
        return &object->home;
    }
    if (!is_new && !needs_stronger_relay(object, reference))
        return NULL;
    source_release(&object->relay);
    if (object->claim == CLAIM_DENIED)
        object->claim = CLAIM_NONE;
    return &object->relay;
}

static Object *take_granted(Peer *peer, const Reference *reference, WireReader *fields) {
    Core *core = peer->core;
    const char *home = reference->home[0] ? reference->home : peer->name;
    if (strcasecmp(home, core->config->node.name) == 0)
        return take_own(peer, reference);

    Object *object = object_find(core, home, reference->number);
    Source *source = source_find(peer, reference->slot);
    if (source ? source->object != object : index_count(&peer->sources) >= MAX_PEER_OBJECTS) {
        wire_fail(fields, source ? "it uses one slot for two objects" : "too many objects");
        return NULL;
    }
    if (!source) {
        const bool is_new = !object;
        if (is_new)
            object = object_new_remote(core, home, reference->number);
        source = choose_source(peer, object, is_new, reference);
        if (!source) {
            decline(peer, reference);
            return object;
        }
        *source = (Source){.peer = peer, .object = object};
        index_add(&peer->sources, &source->by_slot, reference->slot);
        if (source == &object->home || !object->home.peer)
            object->ticket = reference->ticket;
    }
    source->count++;
    if (reference->strong && source->strong_count++ == 0)
        object_touch(object);
    seek_home(object);
    return object;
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

void sources_begin_session(Peer *peer) {
    LIST_FOR_EACH (object, &peer->core->objects.homeless, Object, homeless)
        if (strcmp(object->identity->home, peer->name) == 0)
            seek_home(object);
}

void sources_end_session(Peer *peer) {
    INDEX_FOR_EACH (source, &peer->sources, Source, by_slot)
        source_lose(source);
    LIST_FOR_EACH (object, &peer->core->objects.homeless, Object, homeless) {
        if (strcmp(object->identity->home, peer->name) == 0) {
            object->claim = CLAIM_NONE;
            judge_reach(object);
        }
    }
}

void sources_on_dead(Peer *peer, WireReader *fields) {
    Source *source = source_find(peer, wire_get_u64(fields));
    if (source && !wire_error(fields))
        source_lose(source);
}

void sources_on_claim(Peer *peer, WireReader *fields) {
    const uint64_t number = wire_get_u64(fields);
    const uint64_t ticket = wire_get_u64(fields);
    const bool strong = wire_get_bool(fields);
    if (wire_error(fields))
        return;
    const Object *object = object_find(peer->core, "", number);
    Grant *elder = object ? grant_find_ticket(object, ticket) : NULL;
    Reference reference = {.strong = strong && object && object->handle_is_strong};
    const Grant *grant = elder ? grant_inherit(peer, elder, reference.strong) : NULL;
    if (grant)
        describe_grant(&reference, grant);
    WireWriter *writer = peer_begin(peer, MESSAGE_CLAIMED, 2);
    wire_put_uint(writer, number);
    reference_write(writer, &reference);
    peer_send_control(peer);
}

void sources_on_claimed(Peer *peer, WireReader *fields) {
    const uint64_t number = wire_get_u64(fields);
    Reference reference;
    reference_read(fields, &reference);
    if (wire_error(fields))
        return;
    const Object *granted = reference_take(peer, &reference, fields);
    Object *object = object_find(peer->core, peer->name, number);
    if (!object || !is_claiming(object))
        return;
    const bool is_met = granted == object && (reference.strong || object->claim == CLAIM_WEAK);
    object->claim = is_met ? CLAIM_NONE : CLAIM_DENIED;
    seek_home(object);
    judge_reach(object);
}
