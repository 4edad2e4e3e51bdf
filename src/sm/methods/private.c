#include "sm/methods/private.h"
#include "base/clock.h"
#include "sm/names/declaration.h"
#include "sm/names/feed.h"
#include "sm/names/lazy-service.h"
#include "sm/names/loan.h"
#include "sm/names/restoration.h"
#include "sm/names/service.h"

enum {
    /* The bridge bounds each peer's names; this bounds their sum. */
    MAX_IMPORTS = 1 << 21,
};

static int hello(Call *call, FlatReader *reader) {
    Manager *manager = call->manager;
    const int32_t kind = flat_read_i32(reader);
    char text[16];
    Release release;
    if (string16_to_utf8(flat_read_string16(reader), text, sizeof text) < 0 ||
        release_parse(text, &release) < 0)
        return BM_BAD_VALUE;
    if (kind == HELLO_PIN && call->known == &manager->known_callers.stranger)
        return -ESRCH;
    if (kind == HELLO_SPEAK)
        known_caller_learn(call->known, RELEASE_BIT(release));
    else if (kind == HELLO_PIN)
        known_callers_pin(&manager->known_callers, call->known, release);
    else if (kind != HELLO_ASK)
        return BM_BAD_VALUE;

    ManagerInfo info = {.release = manager->config->node.android};
    memcpy(info.node, manager->registry.self.name, sizeof info.node);
    const User *user = users_find(&manager->users, call->caller->uid);
    const BadRequests *bad_requests = call->caller->uid == 0 ? &manager->bad_requests
                                      : user                 ? &user->bad_requests
                                                             : NULL;
    if (bad_requests && bad_requests->count > 0) {
        info.bad_request_age_seconds =
            (uint32_t)((manager->now - bad_requests->latest_at) / NS_PER_SECOND);
        info.n_bad_requests = bad_requests->count;
        memcpy(info.bad_request, bad_requests->latest, sizeof info.bad_request);
    }
    manager_info_write(call->reply, &info);
    return 0;
}

static size_t first_above(Entry *const *entries, size_t count, const char *name) {
    size_t low = 0;
    while (low < count) {
        const size_t middle = low + (count - low) / 2;
        if (strcmp(entries[middle]->name, name) <= 0)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

static int list(Call *call, FlatReader *reader) {
    char after[SERVICE_NAME_SIZE];
    if (string16_to_utf8(flat_read_string16(reader), after, sizeof after) < 0)
        return BM_BAD_VALUE;
    Entry *const *entries;
    size_t count;
    const int error = registry_sort(&call->manager->registry, &entries, &count);
    if (error < 0)
        return error;

    for (size_t i = first_above(entries, count, after);
         i < count && call->reply->data.size < BATCH_SIZE; i++) {
        if (!call_allows(call, ACTION_LIST, entries[i]->name))
            continue;
        LIST_FOR_EACH (offer, &entries[i]->offers, Offer, link) {
            NameRecord record;
            service_describe(call->manager, offer, &record);
            name_record_write(call->reply, &record);
        }
    }
    return 0;
}

static int peek(Call *call, FlatReader *reader) {
    char name[SERVICE_NAME_SIZE];
    if (string16_to_utf8(flat_read_string16(reader), name, sizeof name) < 0)
        return BM_BAD_VALUE;
    const Registry *registry = &call->manager->registry;
    const Offer *offer = registry_find_offer(registry, name, registry->self.name);
    if (!offer || !offer->hold.ref || !service_is_findable(call->manager, call->caller, offer))
        return BM_NAME_NOT_FOUND;
    struct flat_binder_object object = hold_flatten(&offer->hold);
    object.hdr.type = BINDER_TYPE_WEAK_HANDLE;
    flat_write_object(call->reply, &object);
    return 0;
}

static bool read_bridge_token(Call *call, FlatReader *reader) {
    Manager *manager = call->manager;
    const bool is_right =
        handoff_is_token(&manager->facts, flat_read_raw(reader, BRIDGE_TOKEN_SIZE));
    if (!is_right && log_limit_allows(&manager->denial_limit, manager->now))
        log_warning("denied: uid %u (pid %d) made a call that only the bridge may make",
                    call->caller->uid, call->caller->pid);
    return is_right;
}

/* Returns why not, or NULL. */
static const char *import_record(Manager *manager, const NameRecord *record) {
    Registry *registry = &manager->registry;
    if (!config_is_node_name(record->node) ||
        registry_find_node(registry, record->node) == &registry->self)
        return "that is not a peer's name";
    if (record->flags & RECORD_LOAN) {
        loan_accept(manager, record);
        return NULL;
    }
    if (record->flags & RECORD_DECLARATION)
        return declaration_import(manager, record) < 0 ? "there is no room for its declaration"
                                                       : NULL;
    Offer *old = registry_find_offer(registry, record->name, record->node);
    if (record->flags & RECORD_GONE) {
        if (old)
            service_withdraw(manager, old);
        return NULL;
    }
    if (old && old->is_on_loan && (record->flags & RECORD_SAME_SERVICE)) {
        service_set_priority(manager, old, record->priority);
        return NULL;
    }
    if (!service_name_is_valid(manager, record->name, false) ||
        service_name_is_reserved(record->name))
        return "no service may have that name";
    if (!old && HASH_COUNT(registry->offers) - registry->self.n_offers >= MAX_IMPORTS)
        return "there are too many imported names";
    const int error = service_publish(manager, record, NULL);
    return error == 0         ? NULL
           : error == -EINVAL ? "its binder is not the bridge's"
                              : "out of memory";
}

static int import(Call *call, FlatReader *reader) {
    Manager *manager = call->manager;
    if (!read_bridge_token(call, reader))
        return BM_PERMISSION_DENIED;
    /* Without a listener whose death ends them, imports could outlive the bridge. */
    if (!feeds_is_bridge(manager, call->caller))
        return BM_INVALID_OPERATION;

    manager->bridge_is_silent = false;
    int32_t refused = 0;
    /* If the manager dies before it replies, the bridge sends the records again. */
    journal_begin_batch(&manager->registrations.journal);
    for (NameRecord record; name_record_read(reader, &record);) {
        const char *problem = import_record(manager, &record);
        refused += problem != NULL;
        if (problem && log_limit_allows(&manager->problem_limit, manager->now))
            log_warning("cannot import \"%s\" from \"%s\": %s", record.name, record.node, problem);
    }
    journal_end_batch(&manager->registrations.journal);
    flat_write_i32(call->reply, refused);
    return reader->error;
}

static int list_unrestored(Call *call, FlatReader *reader) {
    const uint32_t skipped = (uint32_t)flat_read_i32(reader);
    if (!reader->error)
        restoration_describe(call->manager, call->caller, skipped, call->reply);
    return reader->error;
}

static int demand(Call *call, FlatReader *reader) {
    Manager *manager = call->manager;
    if (!read_bridge_token(call, reader))
        return BM_PERMISSION_DENIED;
    const Registry *registry = &manager->registry;
    for (NameRecord record; name_record_read(reader, &record);) {
        Offer *offer = registry_find_offer(registry, record.name, registry->self.name);
        if (!offer && (record.flags & RECORD_DECLARATION) &&
            config_find_provider(manager->config, manager->facts.domain, record.name))
            platform_start_service(manager->platform, record.name);
        if (offer && (record.flags & RECORD_LOAN)) {
            lazy_promise(manager, offer);
            feeds_repeat(manager, offer);
        }
    }
    return reader->error;
}

int private_serve(Call *call, uint32_t code, FlatReader reader) {
    if (code == PRIVATE_HELLO)
        return hello(call, &reader);
    if (code == PRIVATE_LIST)
        return list(call, &reader);
    if (code == PRIVATE_PEEK)
        return peek(call, &reader);
    if (code == PRIVATE_LIST_UNRESTORED)
        return list_unrestored(call, &reader);
    if (code == PRIVATE_IMPORT)
        return import(call, &reader);
    if (code == PRIVATE_DEMAND)
        return demand(call, &reader);
    if (code == PRIVATE_SUBSCRIBE && !read_bridge_token(call, &reader))
        return BM_PERMISSION_DENIED;

    const struct flat_binder_object listener = flat_read_object(&reader);
    if (reader.error)
        return reader.error;
    if (code == PRIVATE_SUBSCRIBE)
        return feeds_subscribe_bridge(call->manager, call->caller, &listener);
    if (code == PRIVATE_WATCH)
        return feeds_add_watcher(call->manager, call->caller, &listener);
    return feeds_acknowledge(call->manager, &listener);
}
