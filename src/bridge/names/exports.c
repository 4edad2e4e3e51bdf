/* This node's names: telling peers of them, and answering their claims. */
#include "base/clock.h"
#include "bridge/names/directory-private.h"
#include "bridge/objects/routes.h"

/* How long a claim waits for a declared service to register. */
#define START_TIMEOUT_NS (30 * NS_PER_SECOND)

/* One that has no object lasts only while a peer waits for the service. */
typedef struct Export {
    Directory *directory;
    IndexEntry by_name;
    Service service;
    bool is_strong; /* the hold on the object */
    Waiter for_object;
    uint64_t told_key; /* 0 until the peers have been told of the object */
    bool owes_grants;  /* to peers that cannot claim, once the object can be granted */
    /* A lazy service hears of a client, and so later of none, only if a demand has reached it. */
    bool was_demanded; /* this object was, for the claims that wait */
    bool owes_demand;  /* for claims that were granted without one */
    List claims;
    List demand;
    char name[];
} Export;

typedef struct NameClaim {
    Export *export;
    Peer *peer;
    uint64_t tag;
    uint64_t deadline;
    List of_export;
    List of_directory;
} NameClaim;

/* `peer` is NULL for one that the conf file does not list. */
static bool is_exported_to(const Directory *directory, const PeerConfig *peer, const char *name) {
    return peer && config_matches(&peer->exports, directory->shared->domain, name);
}

bool directory_is_exported(const Directory *directory, const char *name) {
    const Config *config = directory->shared->config;
    if (!name_may_cross(directory->shared->domain, name))
        return false;
    for (size_t i = 0; i < config->n_peers; i++)
        if (is_exported_to(directory, &config->peers[i], name))
            return true;
    return false;
}

/* Only our own servicemanager starts services. */
static bool is_declared(const Directory *directory, const Config *config, const char *name) {
    return directory->is_on_demand && config_find_provider(config, directory->shared->domain, name);
}

/* A driver does not turn a weak handle into a strong one, so the servicemanager must send that. */
static void demand(Export *export) {
    if (!list_is_linked(&export->demand))
        list_append(&export->directory->demands, &export->demand);
}

static bool can_grant(const Object *object) {
    return object && object->is_local && object->handle_is_strong;
}

static void tell_peer(Export *export, Peer *peer) {
    const Service *service = &export->service;
    const Object *object = service->object;
    if (!object || object_is_unclaimed(object))
        return;
    WireWriter *writer;
    const bool is_offer = object->is_local && peer_can(peer, ABILITY_NAME_OFFERS);
    if (is_offer) {
        writer = peer_begin(peer, MESSAGE_NAME_OFFER, 7);
        wire_put_string(writer, export->name);
        wire_put_uint(writer, object->identity->number);
        wire_put_uint(writer, object->identity->key);
    } else if (!object->is_local || can_grant(object)) {
        Reference reference;
        reference_give(&reference, peer, service->object, true,
                       (GrantReason){.name = export->name});
        writer = peer_begin(peer, MESSAGE_NAME, 5);
        wire_put_string(writer, export->name);
        reference_write(writer, &reference);
    } else {
        export->owes_grants = true;
        demand(export);
        return;
    }
    wire_put_uint(writer, service->level);
    wire_put_uint(writer, service->priority);
    wire_put_bool(writer, service->allow_isolated);
    if (is_offer)
        wire_put_uint(writer, object->map_size);
    peer_send_control(peer);
}

static void tell_peers(Export *export) {
    const Object *object = export->service.object;
    export->owes_grants = false;
    export->told_key = object && !object_is_unclaimed(object) ? object->identity->key : 0;
    INDEX_FOR_EACH (peer, &export->directory->shared->peers, Peer, by_name) {
        if (!is_exported_to(export->directory, peer->config, export->name))
            continue;
        if (object)
            tell_peer(export, peer);
        else
            name_send(peer, MESSAGE_NAME_GONE, export->name);
    }
}

/* With the name's object if that can be granted, and otherwise with a dead one. */
static void answer(Peer *peer, uint64_t tag, const Export *export) {
    const bool grants = export && peer->session && can_grant(export->service.object) &&
                        is_exported_to(export->directory, peer->config, export->name);
    Reference reference = {.strong = true};
    if (grants)
        reference_give(&reference, peer, export->service.object, true,
                       (GrantReason){.name = export->name});
    WireWriter *writer = peer_begin(peer, MESSAGE_CLAIMED, 2);
    wire_put_uint(writer, tag);
    reference_write(writer, &reference);
    peer_send_control(peer);
}

static void claim_end(NameClaim *claim) {
    answer(claim->peer, claim->tag, claim->export);
    peer_names(claim->peer)->n_waiting_claims--;
    list_unlink(&claim->of_export);
    list_unlink(&claim->of_directory);
    shared_release(claim->peer->shared, COUNTER_NAMES, claim);
}

static void end_claims(const Export *export) {
    LIST_FOR_EACH (claim, &export->claims, NameClaim, of_export)
        claim_end(claim);
}

static void hold_service(Export *export, const Service *service) {
    Object *object = service->object;
    /* The servicemanager keeps a local service alive, but counts only strong holders as clients. */
    const bool is_strong = object && !(object->is_local && export->directory->is_on_demand);
    object_hold(object, is_strong);
    object_drop(export->service.object, export->is_strong);
    export->service = *service;
    export->is_strong = is_strong;
    waiter_cancel(&export->for_object);
    if (object) {
        waiter_wait(&export->for_object, &object->exports);
        object_set_label(object, export->name);
    }
}

static void export_free(Export *export) {
    hold_service(export, &(Service){0});
    end_claims(export);
    list_unlink(&export->demand);
    export->directory->shared->n_exports--;
    index_remove(&export->directory->exports, &export->by_name);
    shared_release(export->directory->shared, COUNTER_NAMES, export);
}

static void collect(Export *export) {
    if (!export->service.object && list_is_empty(&export->claims) &&
        !list_is_linked(&export->demand))
        export_free(export);
}

static void set_service(Export *export, const Service *service, bool may_demand) {
    const Directory *directory = export->directory;
    const bool is_news = !service_equals(&export->service, service);
    const bool is_same = service->object && service->object == export->service.object;
    export->owes_demand &= is_same;
    export->owes_demand |= service->object && service->object->is_local &&
                           !list_is_empty(&export->claims) && !(is_same && export->was_demanded);
    export->was_demanded = false;
    hold_service(export, service);
    /* First, so that the proxy of a claim has the object's identity when the offer comes. */
    if (service->object || !is_declared(directory, directory->shared->config, export->name))
        end_claims(export);
    if (list_is_empty(&export->claims) && !export->owes_demand)
        list_unlink(&export->demand);
    else if (may_demand)
        demand(export);
    if (is_news || export->owes_grants)
        tell_peers(export);
    collect(export);
}

static void on_object_changed(Waiter *waiter) {
    Export *export = CONTAINER_OF(waiter, Export, for_object);
    Object *object = export->service.object;
    if (object->is_dead) {
        /* The servicemanager's answer to the last demand may still bring this object. */
        set_service(export, &(Service){0}, false);
        return;
    }
    waiter_wait(waiter, &object->exports);
    if (object->is_local ? export->told_key != object->identity->key : export->told_key == 0)
        tell_peers(export);
}

static Export *export_find(const Directory *directory, const char *name) {
    return INDEX_FIND_TEXT(&directory->exports, name, Export, by_name);
}

static Export *export_new(Directory *directory, const char *name) {
    if (CONTEXTS_TOTAL(each, directory->shared, each->n_exports) >= MAX_PEER_NAMES) {
        if (log_limit_allows(&directory->log_limit, directory->shared->now))
            log_warning("%s is not exported: a node exports at most %d names", name,
                        MAX_PEER_NAMES);
        return NULL;
    }
    const size_t length = strlen(name);
    Export *export = shared_allocate(directory->shared, COUNTER_NAMES, sizeof *export + length + 1);
    export->directory = directory;
    directory->shared->n_exports++;
    memcpy(export->name, name, length);
    waiter_init(&export->for_object, on_object_changed);
    list_init(&export->claims);
    list_init(&export->demand);
    index_add_bytes(&directory->exports, &export->by_name, export->name, length);
    return export;
}

void directory_set_local(Directory *directory, const char *name, const Service *service) {
    Export *export = export_find(directory, name);
    if (!export && service->object && directory_is_exported(directory, name))
        export = export_new(directory, name);
    if (export)
        set_service(export, service, true);
}

bool directory_take_demand(Directory *directory, Demand *taken) {
    Export *export = LIST_POP(&directory->demands, Export, demand);
    if (!export)
        return false;
    const bool has_claims = !list_is_empty(&export->claims);
    memcpy(taken->name, export->name, strlen(export->name) + 1);
    /* The service may have just ended. Unless somebody waits for it, it must stay ended. */
    taken->may_start = has_claims || !export->service.object;
    taken->wants_object = has_claims || export->owes_grants || export->owes_demand;
    export->was_demanded = taken->wants_object;
    export->owes_demand = false;
    collect(export);
    return true;
}

static void claim_give_up(NameClaim *claim) {
    Export *export = claim->export;
    claim_end(claim);
    collect(export);
}

uint64_t directory_deadline(const Directory *directory) {
    const NameClaim *oldest = LIST_FIRST_OF(&directory->claims, NameClaim, of_directory);
    return oldest ? oldest->deadline : UINT64_MAX;
}

void directory_expire_claims(Directory *directory) {
    LIST_FOR_EACH (claim, &directory->claims, NameClaim, of_directory) {
        if (claim->deadline > directory->shared->now)
            break;
        claim_give_up(claim);
    }
}

/* The name that a peer asks for, if it may have it and it is registered or declared. */
static Export *read_export(Peer *peer, WireReader *fields) {
    Directory *directory = peer_names(peer)->directory;
    char name[SERVICE_NAME_SIZE];
    name_read(peer, fields, name);
    if (wire_error(fields) || !is_exported_to(directory, peer->config, name))
        return NULL;
    Export *export = export_find(directory, name);
    if (!export && is_declared(directory, directory->shared->config, name))
        export = export_new(directory, name);
    return export;
}

void exports_on_ask(Peer *peer, WireReader *fields) {
    Export *export = read_export(peer, fields);
    if (!export)
        return;
    tell_peer(export, peer);
    collect(export);
}

void exports_on_start(Peer *peer, WireReader *fields) {
    Export *export = read_export(peer, fields);
    if (export && !export->service.object)
        demand(export);
}

void exports_on_claim(Peer *peer, WireReader *fields) {
    const uint64_t tag = wire_get_u64(fields);
    Export *export = read_export(peer, fields);
    PeerNames *state = peer_names(peer);
    if (wire_error(fields))
        return;
    const Object *object = export ? export->service.object : NULL;
    if (!export || can_grant(object) || (object && !object->is_local) ||
        CONTEXTS_TOTAL(each, peer, peer_names(each)->n_waiting_claims) == MAX_PEER_CLAIMS) {
        answer(peer, tag, export);
        if (export)
            collect(export);
        return;
    }
    NameClaim *claim = shared_allocate(peer->shared, COUNTER_NAMES, sizeof *claim);
    *claim = (NameClaim){export, peer, tag, .deadline = peer->shared->now + START_TIMEOUT_NS};
    list_append(&export->claims, &claim->of_export);
    list_append(&state->directory->claims, &claim->of_directory);
    state->n_waiting_claims++;
    demand(export);
}

/* Tells the peer of each name that `config` declares to it and `other` does not. That may be NULL.
 */
static void tell_declarations(Peer *peer, const Config *config, const Config *other,
                              bool declares) {
    const Directory *directory = peer_names(peer)->directory;
    const Domain domain = directory->shared->domain;
    if (!directory->is_on_demand || !peer_can(peer, ABILITY_NAME_OFFERS))
        return;
    for (size_t i = 0; i < config->n_services; i++) {
        const Strings *provides = &config->services[i].provides;
        for (size_t j = 0; j < provides->count; j++) {
            const char *name = config_declared_name(provides->items[j], domain);
            if (!name || strlen(name) >= SERVICE_NAME_SIZE || !name_may_cross(domain, name) ||
                !is_exported_to(directory, config_find_peer(config, peer->name), name))
                continue;
            if (other && is_declared(directory, other, name) &&
                is_exported_to(directory, config_find_peer(other, peer->name), name))
                continue;
            WireWriter *writer = peer_begin(peer, MESSAGE_NAME_DECLARE, 2);
            wire_put_string(writer, name);
            wire_put_bool(writer, declares);
            peer_send_control(peer);
        }
    }
}

void exports_begin_session(Peer *peer) {
    const Directory *directory = peer_names(peer)->directory;
    tell_declarations(peer, directory->shared->config, NULL, true);
    INDEX_FOR_EACH (export, &directory->exports, Export, by_name)
        if (is_exported_to(directory, peer->config, export->name))
            tell_peer(export, peer);
}

void exports_end_session(Peer *peer) {
    LIST_FOR_EACH (claim, &peer_names(peer)->directory->claims, NameClaim, of_directory)
        if (claim->peer == peer)
            claim_give_up(claim);
}

static void reload_peer(Peer *peer, const Config *earlier) {
    const Directory *directory = peer_names(peer)->directory;
    const PeerConfig *before = config_find_peer(earlier, peer->name);
    tell_declarations(peer, earlier, directory->shared->config, false);
    tell_declarations(peer, directory->shared->config, earlier, true);
    INDEX_FOR_EACH (export, &directory->exports, Export, by_name) {
        const bool is_exported = is_exported_to(directory, peer->config, export->name);
        if (is_exported == is_exported_to(directory, before, export->name))
            continue;
        if (is_exported)
            tell_peer(export, peer);
        else
            name_send(peer, MESSAGE_NAME_GONE, export->name);
    }
}

/* A peer that was offered the object knows its key, whether or not it has a grant to revoke. */
static void rekey_if_withdrawn(const Directory *directory, const Config *earlier, Object *object,
                               const char *name) {
    for (size_t i = 0; i < earlier->n_peers && object && object->is_local; i++) {
        const PeerConfig *before = &earlier->peers[i];
        if (is_exported_to(directory, before, name) &&
            !is_exported_to(directory, config_find_peer(directory->shared->config, before->name),
                            name))
            object->must_send_key = true;
    }
}

void exports_reload(Directory *directory, const Config *earlier) {
    INDEX_FOR_EACH (peer, &directory->shared->peers, Peer, by_name)
        reload_peer(peer, earlier);
    INDEX_FOR_EACH (object, &directory->objects->by_handle, Object, by_handle)
        if (object->label && list_is_empty(&object->exports))
            rekey_if_withdrawn(directory, earlier, object, object->label);
    INDEX_FOR_EACH (export, &directory->exports, Export, by_name) {
        rekey_if_withdrawn(directory, earlier, export->service.object, export->name);
        if (!directory_is_exported(directory, export->name))
            export_free(export);
    }
}

size_t directory_count_exports(const Peer *peer) {
    const Directory *directory = peer_names(peer)->directory;
    size_t count = 0;
    INDEX_FOR_EACH (export, &directory->exports, Export, by_name)
        count += export->service.object && is_exported_to(directory, peer->config, export->name);
    return count;
}

void exports_deinit(Directory *directory) {
    INDEX_FOR_EACH (export, &directory->exports, Export, by_name)
        export_free(export);
}
