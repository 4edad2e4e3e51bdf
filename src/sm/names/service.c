#include "sm/names/service.h"
#include "sm/names/declaration.h"
#include "sm/names/feed.h"
#include "sm/names/lazy-service.h"
#include "sm/names/notification.h"
#include "sm/names/restoration.h"
#include <stdio.h>

static void on_service_death(Manager *manager, Hold *hold) {
    service_withdraw(manager, CONTAINER_OF(hold, Offer, hold));
}

/* Returns the entry, which is then due for registry_collect. */
static Entry *discard(Manager *manager, Offer *offer) {
    Entry *entry = offer->key.entry;
    registration_erase(&manager->registrations, &offer->slot);
    hold_drop(&offer->hold);
    if (offer->owner)
        users_refund(&manager->users, offer->owner, QUOTA_NAMES);
    registry_remove(&manager->registry, offer);
    return entry;
}

static int fill(Manager *manager, Offer *offer, const NameRecord *record, const Caller *owner) {
    const bool changes_hands = owner && (!offer->owner || offer->owner->uid != owner->uid);
    User *user = NULL;
    int error = changes_hands ? users_charge(&manager->users, owner->uid, QUOTA_NAMES, &user) : 0;
    if (error < 0)
        return error;
    const bool is_on_loan =
        !owner && (!record->binder.object.hdr.type || flat_object_is_null(&record->binder.object));
    /* A loan is held in another way, even if it is of the same binder. */
    if (is_on_loan || offer->is_on_loan)
        hold_drop(&offer->hold);
    if (!is_on_loan)
        error = hold_take(&offer->hold, &manager->refs, &record->binder.object, on_service_death);
    if (changes_hands) {
        User *refunded = error < 0 ? user : offer->owner;
        if (error == 0)
            offer->owner = user;
        if (refunded)
            users_refund(&manager->users, refunded, QUOTA_NAMES);
    }
    if (error < 0)
        return error;
    offer->is_on_loan = is_on_loan;
    offer->is_asked = false;
    offer->level = record->binder.level;
    offer->priority = record->priority;
    offer->allow_isolated = record->flags & RECORD_ALLOW_ISOLATED;
    offer->pid = owner ? owner->pid : 0;
    return 0;
}

static void save(Manager *manager, Offer *offer, const Caller *owner) {
    Registration registration = {
        .fields = {.kind = owner ? REGISTRATION_NAME : REGISTRATION_IMPORT,
                   .flags = offer->allow_isolated ? RECORD_ALLOW_ISOLATED : 0,
                   .priority = offer->priority,
                   .level = offer->level},
        .name = offer->key.entry->name,
        .node = offer->key.node->name,
        .label = owner ? owner->label : NULL,
    };
    const Caller asker = owner ? *owner : feeds_bridge(manager);
    registration.fields.pid = asker.pid;
    registration.fields.uid = asker.uid;
    registration_save(&manager->registrations, &offer->slot, &offer->hold, registration);
}

int service_publish(Manager *manager, const NameRecord *record, const Caller *owner) {
    if (owner && restoration_keeps_name(manager, record->name, owner->uid))
        return -EBUSY;
    Registry *registry = &manager->registry;
    Offer *offer = registry_find_offer(registry, record->name, record->node);
    const bool existed = offer;
    if (!existed)
        offer = registry_insert(registry, manager->config, record->name, record->node);
    if (!offer)
        return -ENOMEM;
    /* The journal must not name an object that has been let go, so that is held a little longer. */
    CLEANUP(hold_drop) Hold replaced = {0};
    if (offer->hold.ref) {
        const struct flat_binder_object object = hold_flatten(&offer->hold);
        hold_take(&replaced, &manager->refs, &object, NULL);
    }
    const int error = fill(manager, offer, record, owner);
    if (error < 0) {
        if (!existed)
            registry_collect(registry, discard(manager, offer));
        return error;
    }
    save(manager, offer, owner);
    if (owner)
        restoration_forget_name(manager, record->name);
    feeds_note(manager, offer, existed ? CHANGE_REPLACED : CHANGE_ADDED);
    notifications_announce(manager, offer, true);
    return 0;
}

void service_set_priority(Manager *manager, Offer *offer, uint32_t priority) {
    offer->priority = priority;
    save(manager, offer, NULL);
}

void service_withdraw(Manager *manager, Offer *offer) {
    const bool was_chosen = offer_is_chosen(offer);
    feeds_note(manager, offer, CHANGE_GONE);
    Entry *entry = discard(manager, offer);
    if (was_chosen && entry_chosen(entry))
        notifications_announce(manager, entry_chosen(entry), false);
    registry_collect(&manager->registry, entry);
}

void services_withdraw_imports(Manager *manager) {
    declarations_clear(manager);
    manager->bridge_is_silent = false;
    /* From the last rank up, so that nobody is sent to an import that is about to go too. */
    LIST_FOR_EACH (entry, &manager->registry.newest_first, Entry, age_link) {
        for (bool more = true; more;) {
            Offer *last = CONTAINER_OF(entry->offers.previous, Offer, link);
            if (offer_is_local(last))
                break;
            more = !offer_is_chosen(last);
            service_withdraw(manager, last);
        }
    }
}

void services_rerank(Manager *manager) {
    registry_rank(&manager->registry, manager->config);
    LIST_FOR_EACH (entry, &manager->registry.newest_first, Entry, age_link) {
        const Offer *chosen = entry_chosen(entry);
        entry_sort(entry);
        if (entry_chosen(entry) != chosen)
            notifications_announce(manager, entry_chosen(entry), false);
    }
}

Offer *service_alias(const Offer *offer, Hold *hold) {
    if (hold->on_death != on_service_death)
        return NULL;
    Offer *other = CONTAINER_OF(hold, Offer, hold);
    const char *instance = strchr(offer->key.entry->name, '/');
    const char *other_instance = strchr(other->key.entry->name, '/');
    const bool is_same = instance && other_instance && strcmp(instance, other_instance) == 0;
    return is_same && other->key.node == offer->key.node ? other : NULL;
}

ServiceBinder service_binder(const Manager *manager, const Offer *offer) {
    return (ServiceBinder){offer->hold.ref ? hold_flatten(&offer->hold) : manager->self,
                           offer->level};
}

void service_describe(const Manager *manager, const Offer *offer, NameRecord *record) {
    *record = (NameRecord){.priority = lazy_priority(manager, offer), .pid = offer->pid};
    snprintf(record->name, sizeof record->name, "%s", offer->key.entry->name);
    snprintf(record->node, sizeof record->node, "%s", offer->key.node->name);
    record->flags = (offer->allow_isolated ? RECORD_ALLOW_ISOLATED : 0) |
                    (offer_is_local(offer) ? RECORD_LOCAL : 0) |
                    (offer_is_chosen(offer) ? RECORD_CHOSEN : 0);
}

bool service_name_is_reserved(const char *name) {
    return strcmp(name, MANAGER_NAME) == 0 || strcmp(name, BRIDGE_SERVICE_NAME) == 0 ||
           name_is_hidl_manager(name);
}

bool service_name_is_valid(const Manager *manager, const char *name, bool aidl) {
    static const char aidl_characters[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-./";
    if (manager_is_hidl(manager))
        return strcmp(name, BRIDGE_SERVICE_NAME) == 0 ||
               (hidl_name_is_valid(name) && !name_is_hidl_manager(name));
    /* With an '@', a local service could pose as another node's. */
    if (name[aidl ? strspn(name, aidl_characters) : strcspn(name, "@")])
        return false;
    size_t units = 0;
    for (const unsigned char *byte = (const unsigned char *)name; *byte; byte++)
        units += *byte >= 0xf0 ? 2 : (*byte & 0xc0) != 0x80;
    return units >= 1 && units <= SERVICE_NAME_UNITS;
}

bool service_allows(const Manager *manager, Caller *caller, Action action, const char *name) {
    if (strcmp(name, BRIDGE_SERVICE_NAME) == 0)
        return action != ACTION_LIST && feeds_is_bridge(manager, caller);
    return access_allows(manager->config, &manager->facts, caller, action, name);
}

bool service_is_findable(const Manager *manager, Caller *caller, const Offer *offer) {
    return (offer->allow_isolated || !caller_is_isolated(caller)) &&
           service_allows(manager, caller, ACTION_FIND, offer->key.entry->name);
}
