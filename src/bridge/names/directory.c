#include "bridge/names/directory.h"
#include "base/text.h"
#include "bridge/objects/routes.h"

typedef struct Export {
    IndexEntry by_name;
    Service service;
    char name[];
} Export;

/* A peer's name. Once withdrawn it has no object, and stays only until the ManagerSync knows. */
typedef struct Offer {
    Peer *peer;
    IndexEntry by_name;
    Service service;
    Waiter for_death;
    bool is_published;
    List change;
    char name[];
} Offer;

typedef struct PeerNames {
    Directory *directory;
    Index offers; /* by name */
} PeerNames;

static PeerKey peer_key;

static PeerNames *peer_names(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

void directory_init(Directory *directory, Shared *shared) {
    *directory = (Directory){.shared = shared};
    list_init(&directory->changes);
}

static bool may_cross(const char *name) {
    return name[0] && !strchr(name, '@') && strcmp(name, MANAGER_NAME) != 0 &&
           strcmp(name, BRIDGE_SERVICE_NAME) != 0;
}

static bool is_exported_to(const PeerConfig *peer, const char *name) {
    return config_matches(&peer->exports, DOMAIN_BINDER, name);
}

bool directory_is_exported(const Directory *directory, const char *name) {
    if (!may_cross(name))
        return false;
    for (size_t i = 0; i < directory->shared->config->n_peers; i++)
        if (is_exported_to(&directory->shared->config->peers[i], name))
            return true;
    return false;
}

static bool is_same_service(const Service *a, const Service *b) {
    return a->object == b->object && a->level == b->level && a->priority == b->priority &&
           a->allow_isolated == b->allow_isolated;
}

static void set_service(Service *held, const Service *service, const char *name) {
    object_hold(service->object, true);
    object_drop(held->object, true);
    *held = *service;
    if (service->object)
        object_set_label(service->object, name);
}

static void send_text(Peer *peer, MessageType type, const char *name) {
    wire_put_string(peer_begin(peer, type, 1), name);
    peer_send_control(peer);
}

static void send_name(Peer *peer, const Export *export) {
    const Service *service = &export->service;
    Reference reference;
    reference_give(&reference, peer, service->object, true, (Occasion){.name = export->name});
    WireWriter *writer = peer_begin(peer, MESSAGE_NAME, 5);
    wire_put_string(writer, export->name);
    reference_write(writer, &reference);
    wire_put_uint(writer, service->level);
    wire_put_uint(writer, service->priority);
    wire_put_bool(writer, service->allow_isolated);
    peer_send_control(peer);
}

static void export_free(Directory *directory, Export *export) {
    index_remove(&directory->exports, &export->by_name);
    object_drop(export->service.object, true);
    shared_release(directory->shared, COUNTER_NAMES, export);
}

static Export *export_new(Directory *directory, const char *name) {
    if (index_count(&directory->exports) >= MAX_PEER_NAMES) {
        if (log_limit_allows(&directory->log_limit, directory->shared->now))
            log_warning("%s is not exported: a node exports at most %d names", name,
                        MAX_PEER_NAMES);
        return NULL;
    }
    const size_t length = strlen(name);
    Export *export = shared_allocate(directory->shared, COUNTER_NAMES, sizeof *export + length + 1);
    memcpy(export->name, name, length);
    index_add_bytes(&directory->exports, &export->by_name, export->name, length);
    return export;
}

void directory_set_local(Directory *directory, const char *name, const Service *service) {
    Export *export = INDEX_FIND_TEXT(&directory->exports, name, Export, by_name);
    if (!export && service->object && directory_is_exported(directory, name))
        export = export_new(directory, name);
    if (!export)
        return;
    set_service(&export->service, service, name);
    INDEX_FOR_EACH (peer, &directory->shared->peers, Peer, by_name) {
        if (!is_exported_to(peer->config, name))
            continue;
        if (service->object)
            send_name(peer, export);
        else
            send_text(peer, MESSAGE_NAME_GONE, name);
    }
    if (!service->object)
        export_free(directory, export);
}

void directory_begin_session(Directory *directory, Peer *peer) {
    PeerNames *state = peer_add_state(peer, &peer_key, sizeof *state);
    state->directory = directory;
    INDEX_FOR_EACH (export, &directory->exports, Export, by_name)
        if (is_exported_to(peer->config, export->name))
            send_name(peer, export);
}

static bool is_imported(const Offer *offer) {
    return offer->service.object &&
           config_matches(&offer->peer->config->imports, DOMAIN_BINDER, offer->name);
}

static void note_change(Offer *offer) {
    if (!list_is_linked(&offer->change))
        list_append(&peer_names(offer->peer)->directory->changes, &offer->change);
}

static void offer_free(Offer *offer) {
    Peer *peer = offer->peer;
    list_unlink(&offer->change);
    shared_release(peer->shared, COUNTER_NAMES, offer);
    peer_unref(peer);
}

static void offer_withdraw(Offer *offer) {
    index_remove(&peer_names(offer->peer)->offers, &offer->by_name);
    waiter_cancel(&offer->for_death);
    set_service(&offer->service, &(Service){0}, offer->name);
    if (offer->is_published)
        note_change(offer);
    else
        offer_free(offer);
}

static void on_object_changed(Waiter *waiter) {
    Offer *offer = CONTAINER_OF(waiter, Offer, for_death);
    Object *object = offer->service.object;
    if (!object->is_dead) {
        waiter_wait(waiter, &object->waiters);
        return;
    }
    /* It may have died here alone, with a relay or with our session to its home. */
    send_text(offer->peer, MESSAGE_NAME_ASK, offer->name);
    offer_withdraw(offer);
}

static Offer *offer_new(Peer *peer, const char *name) {
    const size_t length = strlen(name);
    Offer *offer = shared_allocate(peer->shared, COUNTER_NAMES, sizeof *offer + length + 1);
    offer->peer = peer_ref(peer);
    memcpy(offer->name, name, length);
    waiter_init(&offer->for_death, on_object_changed);
    list_init(&offer->change);
    index_add_bytes(&peer_names(peer)->offers, &offer->by_name, offer->name, length);
    return offer;
}

static bool is_utf8(const char *text) {
    uint32_t character;
    for (size_t left = strlen(text), length; left > 0; text += length, left -= length)
        if ((length = text_decode_utf8(text, left, &character)) == 0)
            return false;
    return true;
}

static void read_name(WireReader *fields, char name[SERVICE_NAME_SIZE]) {
    wire_get_string(fields, name, SERVICE_NAME_SIZE);
    if (!wire_error(fields) && !(may_cross(name) && is_utf8(name)))
        wire_fail(fields, "a name is empty, reserved, not UTF-8 or holds an @");
}

void directory_on_name(Peer *peer, WireReader *fields) {
    char name[SERVICE_NAME_SIZE];
    Reference reference;
    read_name(fields, name);
    reference_read(fields, &reference);
    const uint32_t level = wire_get_u32(fields);
    Service service = {.priority = wire_get_u32(fields)};
    service.allow_isolated = wire_get_bool(fields);
    if (level > STABILITY_VINTF || stability_from_word(level, &service.level) < 0)
        service.level = STABILITY_NONE;
    if (wire_error(fields))
        return;
    Offer *offer = INDEX_FIND_TEXT(&peer_names(peer)->offers, name, Offer, by_name);
    if (!reference.strong || (!offer && index_count(&peer_names(peer)->offers) >= MAX_PEER_NAMES)) {
        wire_fail(fields, reference.strong ? "too many names" : "a name's object is weak");
        return;
    }
    service.object = reference_take(peer, &reference, fields);
    if (!service.object) {
        if (offer)
            offer_withdraw(offer);
        return;
    }
    if (!offer)
        offer = offer_new(peer, name);
    if (is_same_service(&offer->service, &service))
        return;
    waiter_cancel(&offer->for_death);
    set_service(&offer->service, &service, name);
    waiter_wait(&offer->for_death, &service.object->waiters);
    note_change(offer);
}

void directory_on_gone(Peer *peer, WireReader *fields) {
    char name[SERVICE_NAME_SIZE];
    read_name(fields, name);
    Offer *offer = wire_error(fields)
                       ? NULL
                       : INDEX_FIND_TEXT(&peer_names(peer)->offers, name, Offer, by_name);
    if (offer)
        offer_withdraw(offer);
}

void directory_on_ask(Peer *peer, WireReader *fields) {
    char name[SERVICE_NAME_SIZE];
    read_name(fields, name);
    if (wire_error(fields) || !is_exported_to(peer->config, name))
        return;
    const Export *export =
        INDEX_FIND_TEXT(&peer_names(peer)->directory->exports, name, Export, by_name);
    if (export)
        send_name(peer, export);
}

bool directory_take_change(Directory *directory, NameChange *change) {
    for (Offer *offer; (offer = LIST_POP(&directory->changes, Offer, change));) {
        const bool publishes = is_imported(offer) && !offer->service.object->is_dead;
        if (!publishes && !offer->is_published)
            continue;
        offer->is_published = publishes;
        memcpy(change->name, offer->name, strlen(offer->name) + 1);
        memcpy(change->node, offer->peer->name, strlen(offer->peer->name) + 1);
        change->service = publishes ? offer->service : (Service){0};
        object_hold(change->service.object, true);
        if (!offer->service.object)
            offer_free(offer);
        return true;
    }
    return false;
}

void directory_end_session(Peer *peer) {
    INDEX_FOR_EACH (offer, &peer_names(peer)->offers, Offer, by_name)
        offer_withdraw(offer);
}

void directory_reload_peer(Peer *peer, const PeerConfig *earlier) {
    INDEX_FOR_EACH (export, &peer_names(peer)->directory->exports, Export, by_name)
        if (is_exported_to(earlier, export->name) && !is_exported_to(peer->config, export->name))
            send_text(peer, MESSAGE_NAME_GONE, export->name);
    INDEX_FOR_EACH (offer, &peer_names(peer)->offers, Offer, by_name)
        if (is_imported(offer) != offer->is_published)
            note_change(offer);
}

void directory_forget_unexported(Directory *directory) {
    INDEX_FOR_EACH (export, &directory->exports, Export, by_name)
        if (!directory_is_exported(directory, export->name))
            export_free(directory, export);
}

size_t directory_count_exports(const Peer *peer) {
    size_t count = 0;
    INDEX_FOR_EACH (export, &peer_names(peer)->directory->exports, Export, by_name)
        count += is_exported_to(peer->config, export->name);
    return count;
}

void directory_visit_offers(const Peer *peer, OfferVisitor *visit, void *context) {
    INDEX_FOR_EACH (offer, &peer_names(peer)->offers, Offer, by_name)
        visit(context, offer->name, is_imported(offer));
}

void directory_deinit(Directory *directory) {
    INDEX_FOR_EACH (export, &directory->exports, Export, by_name)
        export_free(directory, export);
    LIST_FOR_EACH (offer, &directory->changes, Offer, change)
        offer_free(offer);
}
