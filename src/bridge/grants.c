#include "bridge/grants.h"
#include "bridge/core.h"

enum {
    /* Further origins are not recorded, which can only make a grant end sooner. */
    MAX_ORIGINS = 64
};

/* A name as exported to one peer; with an empty name, that peer's membership itself. */
struct Origin {
    size_t n_references;
    Peer *peer;
    char name[];
};

static void origin_unref(Origin *origin) {
    if (--origin->n_references > 0)
        return;
    peer_unref(origin->peer);
    free(origin);
}

static bool origin_is_allowed(const Origin *origin, const Config *config) {
    const PeerConfig *peer = config_find_peer(config, origin->peer->name);
    return peer && (!origin->name[0] || config_matches(&peer->exports, origin->name));
}

static bool is_same_node(const Peer *a, const Peer *b) {
    return a == b || strcmp(a->name, b->name) == 0;
}

static bool wants_origin(const Grant *grant, const Peer *peer, const char *name) {
    for (size_t i = 0; i < grant->n_origins; i++)
        if (strcmp(grant->origins[i]->name, name) == 0 &&
            is_same_node(grant->origins[i]->peer, peer))
            return false;
    return grant->n_origins < MAX_ORIGINS;
}

static void append_origin(Grant *grant, Origin *origin) {
    grant->origins = memory_resize(grant->origins, (grant->n_origins + 1) * sizeof(Origin *));
    grant->origins[grant->n_origins++] = origin;
    origin->n_references++;
}

static void add_origin(Grant *grant, Peer *peer, const char *name) {
    if (!wants_origin(grant, peer, name))
        return;
    const size_t size = strlen(name) + 1;
    Origin *origin = memory_zeroed(sizeof *origin + size);
    origin->peer = peer_ref(peer);
    memcpy(origin->name, name, size);
    append_origin(grant, origin);
}

static void inherit_origins(Grant *grant, const Grant *parent) {
    for (size_t i = 0; i < parent->n_origins; i++)
        if (wants_origin(grant, parent->origins[i]->peer, parent->origins[i]->name))
            append_origin(grant, parent->origins[i]);
}

static void forget_origins(Grant *grant) {
    while (grant->n_origins > 0)
        origin_unref(grant->origins[--grant->n_origins]);
}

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
    index_remove(&grant->peer->grants, &grant->by_slot);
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
    return INDEX_FIND(&peer->grants, slot, Grant, by_slot);
}

Grant *grant_find_ticket(const Object *object, uint64_t ticket) {
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object)
        if (grant->ticket == ticket && !grant->is_revoked)
            return grant;
    return NULL;
}

static Grant *grant_of(Object *object, Peer *peer) {
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object)
        if (is_same_node(grant->peer, peer))
            return grant;
    Grant *grant = core_allocate(object->core, TALLY_GRANTS, sizeof *grant);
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
    if (grant->is_revoked)
        grant->ticket = core_random(peer->core);
    grant->is_revoked = false;
    grant->n_heirs = 0;
    index_add(&peer->grants, &grant->by_slot, peer_next_number(peer));
}

Grant *grant_give(Peer *peer, Object *object, bool strong, Occasion occasion) {
    Grant *grant = grant_of(object, peer);
    if (grant->count == 0) {
        if ((occasion.parent && occasion.parent->is_revoked) ||
            index_count(&peer->grants) >= MAX_PEER_OBJECTS)
            return NULL;
        open_slot(grant, peer);
        if (occasion.parent != grant)
            forget_origins(grant);
    }
    if (occasion.name)
        add_origin(grant, peer, occasion.name);
    if (occasion.parent)
        inherit_origins(grant, occasion.parent);
    grant->count++;
    grant->strong_count += strong;
    hold_as_counted(grant);
    return grant;
}

Grant *grant_inherit(Peer *peer, Grant *elder, bool strong) {
    Grant *grant = grant_give(peer, elder->object, strong, (Occasion){.parent = elder});
    if (!grant || grant == elder)
        return grant;
    if (elder->n_origins == 0)
        add_origin(grant, elder->peer, "");
    if (elder->n_heirs > 0 && --elder->n_heirs == 0)
        hold_as_counted(elder);
    return grant;
}

void grants_close_all(Object *object) {
    LIST_FOR_EACH (grant, &object->grants, Grant, of_object)
        grant_close(grant);
}

void grants_free_all(Object *object) {
    for (Grant *grant; (grant = LIST_POP(&object->grants, Grant, of_object));) {
        forget_origins(grant);
        free(grant->origins);
        peer_unref(grant->peer);
        core_release(object->core, TALLY_GRANTS, grant);
    }
}

void grants_end_session(Peer *peer, uint64_t timeout_ns) {
    Core *core = peer->core;
    INDEX_FOR_EACH (grant, &peer->grants, Grant, by_slot) {
        free_slot(grant);
        if (grant->n_heirs == 0) {
            hold_as_counted(grant);
            continue;
        }
        grant->linger_deadline = core->now + timeout_ns;
        list_append(&core->objects.lingering, &grant->lingering);
    }
}

void grants_expire(Core *core) {
    LIST_FOR_EACH (grant, &core->objects.lingering, Grant, lingering)
        if (grant->linger_deadline <= core->now)
            hold_as_counted(grant);
}

uint64_t grants_deadline(const Core *core) {
    uint64_t deadline = UINT64_MAX;
    LIST_FOR_EACH (grant, &core->objects.lingering, Grant, lingering)
        deadline = MIN(deadline, grant->linger_deadline);
    return deadline;
}

/* Forgets the origins that were withdrawn, and tells whether the grant may stay. */
static bool prune_origins(Grant *grant, const Config *config) {
    const size_t before = grant->n_origins;
    grant->n_origins = 0;
    for (size_t i = 0; i < before; i++) {
        if (origin_is_allowed(grant->origins[i], config))
            grant->origins[grant->n_origins++] = grant->origins[i];
        else
            origin_unref(grant->origins[i]);
    }
    return (before == 0 || grant->n_origins > 0) && config_find_peer(config, grant->peer->name);
}

void grants_reload(Core *core) {
    INDEX_FOR_EACH (object, &core->objects.by_serial, Object, by_serial) {
        LIST_FOR_EACH (grant, &object->grants, Grant, of_object) {
            if (prune_origins(grant, core->config))
                continue;
            grant->is_revoked = true;
            grant_close(grant);
        }
    }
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
    Peer *heir = peer_find(peer->core, name);
    if (heir && grant_of(grant->object, heir)->count == 0)
        grant->n_heirs++;
}
