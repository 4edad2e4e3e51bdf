/* The peers' names, and what the servicemanager has yet to hear of them. */
#include "bridge/names/directory-private.h"
#include "bridge/objects/hand-over.h"
#include <stdio.h>

/* A peer's name. Once it is withdrawn, it stays only until the servicemanager knows. */
typedef struct Offer {
    Peer *peer;
    IndexEntry by_name;
    Service service; /* it has an object only if the name came with a grant */
    uint64_t number; /* with the key, the object that is there to claim; or 0 */
    uint64_t key;
    uint32_t map_size;
    Waiter for_death;
    List change;
    bool is_declared;
    bool is_listed; /* in the peer's index */

    /* What the servicemanager has been told, and what it is owed: */
    bool knows_service;
    bool knows_declaration;
    bool has_new_service;
    bool has_become_lazy;
    bool wants_loan;
    char name[];
} Offer;

static bool is_registered(const Offer *offer) {
    return offer->number != 0 || (offer->service.object && !offer->service.object->is_dead);
}

static bool is_imported(const Offer *offer) {
    const Peer *peer = offer->peer;
    return peer->config &&
           config_matches(&peer->config->imports, peer->shared->domain, offer->name);
}

static void note_change(Offer *offer) {
    if (!list_is_linked(&offer->change))
        list_append(&peer_names(offer->peer)->directory->changes, &offer->change);
}

static Offer *offer_find(const Peer *peer, const char *name) {
    return INDEX_FIND_TEXT(&peer_names(peer)->offers, name, Offer, by_name);
}

static void offer_free(Offer *offer) {
    Peer *peer = offer->peer;
    list_unlink(&offer->change);
    shared_release(peer->shared, COUNTER_NAMES, offer);
    peer_unref(peer);
}

/* Follows each change that the peer makes. */
static void offer_settle(Offer *offer) {
    if (!offer->service.object && offer->number == 0 && !offer->is_declared) {
        index_remove(&peer_names(offer->peer)->offers, &offer->by_name);
        offer->is_listed = false;
    }
    if (offer->is_listed || offer->knows_service || offer->knows_declaration)
        note_change(offer);
    else
        offer_free(offer);
}

static void offer_set(Offer *offer, const Service *service, uint64_t number) {
    Object *object = service->object;
    object_hold(object, true);
    object_drop(offer->service.object, true);
    waiter_cancel(&offer->for_death);
    if (object) {
        waiter_wait(&offer->for_death, &object->waiters);
        object_set_label(object, offer->name);
    }
    offer->service = *service;
    offer->number = number;
    offer->has_new_service = true;
    offer_settle(offer);
}

static void offer_withdraw(Offer *offer) {
    offer_set(offer, &(Service){0}, 0);
}

static void on_object_changed(Waiter *waiter) {
    Offer *offer = CONTAINER_OF(waiter, Offer, for_death);
    Object *object = offer->service.object;
    if (!object->is_dead) {
        waiter_wait(waiter, &object->waiters);
        return;
    }
    /* It may have died here alone, with a relay or with our session to its home. */
    name_send(offer->peer, MESSAGE_NAME_ASK, offer->name);
    offer_withdraw(offer);
}

/* NULL once the reader has failed. */
static Offer *offer_get(Peer *peer, const char *name, WireReader *fields) {
    if (wire_error(fields))
        return NULL;
    Offer *offer = offer_find(peer, name);
    if (offer)
        return offer;
    if (CONTEXTS_TOTAL(each, peer, index_count(&peer_names(each)->offers)) >= MAX_PEER_NAMES) {
        wire_fail(fields, "too many names");
        return NULL;
    }
    const size_t length = strlen(name);
    offer = shared_allocate(peer->shared, COUNTER_NAMES, sizeof *offer + length + 1);
    offer->peer = peer_ref(peer);
    offer->is_listed = true;
    memcpy(offer->name, name, length);
    waiter_init(&offer->for_death, on_object_changed);
    list_init(&offer->change);
    index_add_bytes(&peer_names(peer)->offers, &offer->by_name, offer->name, length);
    return offer;
}

static Service read_service(WireReader *fields) {
    const uint32_t level = wire_get_u32(fields);
    Service service = {.priority = wire_get_u32(fields)};
    service.allow_isolated = wire_get_bool(fields);
    if (level > STABILITY_VINTF || stability_from_word(level, &service.level) < 0)
        service.level = STABILITY_NONE;
    return service;
}

void imports_on_name(Peer *peer, WireReader *fields) {
    char name[SERVICE_NAME_SIZE];
    Reference reference;
    name_read(peer, fields, name);
    reference_read(fields, &reference);
    Service service = read_service(fields);
    if (!wire_error(fields) && !reference.strong)
        wire_fail(fields, "a name's object is weak");
    Offer *offer = offer_get(peer, name, fields);
    if (!offer)
        return;
    service.object = reference_take(peer, &reference, fields);
    if (!service.object)
        offer_withdraw(offer);
    else if (!service_equals(&offer->service, &service))
        offer_set(offer, &service, 0);
}

void imports_on_offer(Peer *peer, WireReader *fields) {
    char name[SERVICE_NAME_SIZE];
    name_read(peer, fields, name);
    const uint64_t number = wire_get_u64(fields);
    const uint64_t key = wire_get_u64(fields);
    const Service service = read_service(fields);
    const uint32_t map_size = wire_left(fields) ? wire_get_u32(fields) : 0;
    if (!wire_error(fields) && number == 0)
        wire_fail(fields, "an object's number is 0");
    Offer *offer = offer_get(peer, name, fields);
    if (!offer)
        return;
    offer->key = key;
    offer->map_size = MIN(map_size, DRIVER_MAP_SIZE);
    /* A service asks to hear of its clients only after it has registered. */
    if (offer->number == number && peer_names(peer)->directory->is_on_demand &&
        (service.priority & ~offer->service.priority) == DUMP_PRIORITY_LAZY) {
        offer->service.priority |= DUMP_PRIORITY_LAZY;
        offer->has_become_lazy = true;
        note_change(offer);
    }
    if (offer->number != number || !service_equals(&offer->service, &service))
        offer_set(offer, &service, number);
}

void imports_on_gone(Peer *peer, WireReader *fields) {
    char name[SERVICE_NAME_SIZE];
    name_read(peer, fields, name);
    Offer *offer = wire_error(fields) ? NULL : offer_find(peer, name);
    if (offer)
        offer_withdraw(offer);
}

void imports_on_declare(Peer *peer, WireReader *fields) {
    char name[SERVICE_NAME_SIZE];
    name_read(peer, fields, name);
    const bool is_declared = wire_get_bool(fields);
    Offer *offer = offer_get(peer, name, fields);
    if (!offer)
        return;
    offer->is_declared = is_declared;
    offer_settle(offer);
}

static Object *claim(const Offer *offer) {
    Object *object = hand_over_claim_name(offer->peer, offer->name, offer->number, offer->key);
    if (object)
        object->map_size = offer->map_size;
    return object;
}

/* Fills in the kind and the service of the next thing to tell of the offer, if there is any. */
static bool take_news(Offer *offer, bool is_on_demand, NameChange *change) {
    const bool imports = is_imported(offer);
    const bool has_service = imports && is_registered(offer);
    const bool has_declaration = imports && offer->is_declared && is_on_demand;
    change->service = (Service){0};
    if (has_declaration != offer->knows_declaration) {
        offer->knows_declaration = has_declaration;
        change->kind = has_declaration ? NAME_DECLARED : NAME_UNDECLARED;
        return true;
    }
    if (has_service != offer->knows_service || (has_service && offer->has_new_service)) {
        offer->knows_service = has_service;
        offer->has_new_service = offer->has_become_lazy = false;
        change->kind = has_service ? NAME_REGISTERED : NAME_GONE;
        if (has_service)
            change->service = offer->service;
        if (has_service && offer->number != 0 && !is_on_demand)
            change->service.object = claim(offer);
        return true;
    }
    if (has_service && offer->has_become_lazy) {
        offer->has_become_lazy = false;
        change->kind = NAME_NOW_LAZY;
        change->service = offer->service;
        return true;
    }
    const bool lends = offer->wants_loan && has_service && offer->number != 0;
    offer->wants_loan = false;
    if (lends) {
        change->kind = NAME_LENT;
        change->service = offer->service;
        change->service.object = claim(offer);
    }
    return lends;
}

bool directory_take_change(Directory *directory, NameChange *change) {
    LIST_FOR_EACH (offer, &directory->changes, Offer, change) {
        if (take_news(offer, directory->is_on_demand, change)) {
            memcpy(change->name, offer->name, strlen(offer->name) + 1);
            memcpy(change->node, offer->peer->name, strlen(offer->peer->name) + 1);
            object_hold(change->service.object, true);
            return true;
        }
        list_unlink(&offer->change);
        if (!offer->is_listed)
            offer_free(offer);
    }
    return false;
}

static Offer *find_import(const Directory *directory, const char *name, const char *node) {
    char key[CONFIG_NAME_MAX + 1];
    snprintf(key, sizeof key, "%s", node);
    name_to_lower_case(key);
    const Peer *peer = peer_find(directory->shared, key);
    Offer *offer = peer ? offer_find(peer, name) : NULL;
    return offer && is_imported(offer) ? offer : NULL;
}

void directory_borrow(Directory *directory, const char *name, const char *node) {
    Offer *offer = find_import(directory, name, node);
    if (!offer)
        return;
    offer->wants_loan = true;
    /* A look-up waits for this, so it goes first, unless that would pass the same name's removal.
     */
    if (!offer->knows_service) {
        note_change(offer);
    } else {
        list_unlink(&offer->change);
        list_prepend(&directory->changes, &offer->change);
    }
}

void directory_start(Directory *directory, const char *name, const char *node) {
    const Offer *offer = find_import(directory, name, node);
    if (offer && offer->is_declared)
        name_send(offer->peer, MESSAGE_NAME_START, name);
}

void directory_visit_offers(const Peer *peer, OfferVisitor *visit, void *context) {
    INDEX_FOR_EACH (offer, &peer_names(peer)->offers, Offer, by_name)
        if (is_registered(offer))
            visit(context, offer->name, is_imported(offer));
}

void imports_end_session(Peer *peer) {
    INDEX_FOR_EACH (offer, &peer_names(peer)->offers, Offer, by_name) {
        offer->is_declared = false;
        offer_withdraw(offer);
    }
}

void imports_reload(Peer *peer) {
    INDEX_FOR_EACH (offer, &peer_names(peer)->offers, Offer, by_name)
        note_change(offer);
}

void imports_deinit(Directory *directory) {
    LIST_FOR_EACH (offer, &directory->changes, Offer, change)
        offer_free(offer);
}
