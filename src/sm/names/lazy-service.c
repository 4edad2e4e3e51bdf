/*
 * Clients are counted by the driver, as the strong holders of the service's binder. libbinder
 * aborts if it hears the same thing twice, or about a binder that is not its own. So each callback
 * keeps what it was last told, and hears only while its own process has the name. It outlasts the
 * registration, because a service whose exit is refused adds its names again and no callbacks.
 */
#include "sm/names/lazy-service.h"
#include "base/clock.h"
#include "sm/names/feed.h"
#include "sm/names/service.h"

#define TICK (5 * NS_PER_SECOND)

enum {
    OWN_HOLDERS = 1, /* the manager */
    /* A service that calls from onClients has not freed that call, which holds its binder. */
    OWN_HOLDERS_IN_CALL = 2,
};

typedef struct ClientCallback {
    Callback callback;
    List link; /* in Manager.client_callbacks */
    bool told_clients;
} ClientCallback;

static void on_callback_death(Manager *manager, Hold *hold) {
    ClientCallback *client = CONTAINER_OF(hold, ClientCallback, callback.hold);
    list_unlink(&client->link);
    callback_deinit(&client->callback, manager);
    free(client);
}

static void save(Manager *manager, ClientCallback *client) {
    callback_save(&client->callback, manager,
                  (Registration){.fields = {.kind = REGISTRATION_CLIENT_CALLBACK,
                                            .told_clients = client->told_clients}});
}

static bool follows(const ClientCallback *client, const Offer *offer) {
    return offer->owner == client->callback.user && offer->pid == client->callback.pid;
}

static bool is_followed(const Offer *offer) {
    LIST_FOR_EACH (client, &offer->key.entry->client_callbacks, ClientCallback, callback.link)
        if (follows(client, offer))
            return true;
    return false;
}

/* A HIDL service's clients may come by the name of any of its interfaces. */
static bool has_aliases(const Manager *manager, const Offer *offer) {
    return manager_is_hidl(manager) && offer->owner;
}

/* Only Android 16's libbinder says that a service is lazy when it adds the name. */
uint32_t lazy_priority(const Manager *manager, const Offer *offer) {
    bool is_lazy = is_followed(offer);
    if (has_aliases(manager, offer)) {
        LIST_FOR_EACH (hold, &offer->hold.ref->holds, Hold, link) {
            const Offer *alias = service_alias(offer, hold);
            is_lazy |= alias && is_followed(alias);
        }
    }
    return offer->priority | (is_lazy ? DUMP_PRIORITY_LAZY : 0);
}

static void tell_bridge(Manager *manager, const Offer *offer) {
    feeds_repeat(manager, offer);
    if (has_aliases(manager, offer)) {
        LIST_FOR_EACH (hold, &offer->hold.ref->holds, Hold, link) {
            const Offer *alias = service_alias(offer, hold);
            if (alias)
                feeds_repeat(manager, alias);
        }
    }
}

static bool is_told_clients(const Offer *offer) {
    LIST_FOR_EACH (client, &offer->key.entry->client_callbacks, ClientCallback, callback.link)
        if (follows(client, offer) && client->told_clients)
            return true;
    return false;
}

static void tell(Manager *manager, const Offer *offer, bool has_clients) {
    const ServiceBinder binder = service_binder(manager, offer);
    LIST_FOR_EACH (client, &offer->key.entry->client_callbacks, ClientCallback, callback.link) {
        if (!follows(client, offer) || client->told_clients == has_clients)
            continue;
        FlatWriter request = {0};
        if (client->callback.form.marker == MARKER_HIDL) {
            hidl_write_token(&request, HIDL_MANAGER_PACKAGE "1.2::IClientCallback");
            flat_write_object(&request, &binder.object);
        } else {
            flat_write_token(&request, &client->callback.form, CLIENT_CALLBACK_DESCRIPTOR);
            manager_write_binder(&request, &client->callback.form, &binder);
        }
        flat_write_i32(&request, has_clients);
        if (callback_send(&client->callback, manager, &request)) {
            client->told_clients = has_clients;
            save(manager, client);
        }
    }
}

/* A count that has failed is taken to show clients. */
static bool shows_clients(int count, int own_holders) {
    return count < 0 || count > own_holders;
}

/* Reports clients that are there or were promised. Returns whether the driver counts any. */
static bool evaluate(Manager *manager, Offer *offer, int count, int own_holders) {
    const bool held = shows_clients(count, own_holders);
    if (held || offer->promised)
        tell(manager, offer, true);
    offer->promised = false;
    return held;
}

int lazy_add_callback(Manager *manager, const CallbackRequest *request) {
    ClientCallback *client = calloc(1, sizeof *client);
    if (!client)
        return -ENOMEM;
    Callback *callback = &client->callback;
    const int error =
        callback_init(callback, manager, request, QUOTA_CLIENT_CALLBACKS, on_callback_death);
    if (error < 0) {
        free(client);
        return error;
    }
    /* A binder that is registered twice would hear everything twice. */
    LIST_FOR_EACH (other, &callback->entry->client_callbacks, ClientCallback, callback.link) {
        if (other->callback.hold.ref == callback->hold.ref &&
            other->callback.pid == callback->pid) {
            callback_deinit(callback, manager);
            free(client);
            return 0;
        }
    }

    if (list_is_empty(&manager->client_callbacks))
        manager->next_tick = manager->now + TICK;
    list_append(&manager->client_callbacks, &client->link);
    list_append(&callback->entry->client_callbacks, &callback->link);
    client->told_clients = request->told_clients;
    save(manager, client);
    if (request->is_restored)
        return 0;

    Offer *offer = entry_local(callback->entry);
    offer->promised |= is_told_clients(offer);
    evaluate(manager, offer, platform_count_holders(manager->platform, offer->hold.ref->object),
             OWN_HOLDERS_IN_CALL);
    if (!(offer->priority & DUMP_PRIORITY_LAZY))
        tell_bridge(manager, offer);
    return 0;
}

bool lazy_remove_callback(Manager *manager, const struct flat_binder_object *service,
                          const struct flat_binder_object *callback) {
    bool found = false;
    LIST_FOR_EACH (client, &manager->client_callbacks, ClientCallback, link) {
        const Offer *offer = entry_local(client->callback.entry);
        if (hold_is(&client->callback.hold, callback) &&
            (flat_object_is_null(service) || (offer && hold_is(&offer->hold, service)))) {
            on_callback_death(manager, &client->callback.hold);
            found = true;
        }
    }
    return found;
}

static void promise(Manager *manager, Offer *offer) {
    if (!offer)
        return;
    offer->promised = true;
    tell(manager, offer, true);
}

void lazy_promise(Manager *manager, Offer *offer) {
    if (has_aliases(manager, offer)) {
        LIST_FOR_EACH (hold, &offer->hold.ref->holds, Hold, link)
            promise(manager, service_alias(offer, hold));
    } else {
        promise(manager, offer);
    }
}

bool lazy_may_unregister(Manager *manager, Offer *offer) {
    const bool followed = is_followed(offer);
    if (followed && offer->promised)
        return false;
    /* Calls still queued for the service must count here, and its owner is the one who is asking.
     */
    const int count = platform_strong_count(manager->platform, offer->hold.ref->object);
    if (!followed)
        return !shows_clients(count, OWN_HOLDERS);
    offer->promised =
        evaluate(manager, offer, count, OWN_HOLDERS_IN_CALL) || is_told_clients(offer);
    return !offer->promised;
}

uint64_t lazy_run(Manager *manager) {
    if (list_is_empty(&manager->client_callbacks))
        return UINT64_MAX;
    if (manager->now < manager->next_tick)
        return manager->next_tick;

    LIST_FOR_EACH (client, &manager->client_callbacks, ClientCallback, link) {
        const Entry *entry = client->callback.entry;
        Offer *offer = entry_local(entry);
        /* Once for each name: a second count would include the call that the first one sent. */
        const bool is_first = entry->client_callbacks.next == &client->callback.link;
        if (is_first && offer && is_followed(offer) &&
            !evaluate(manager, offer,
                      platform_count_holders(manager->platform, offer->hold.ref->object),
                      OWN_HOLDERS))
            tell(manager, offer, false);
    }
    manager->next_tick = manager->now + TICK;
    return manager->next_tick;
}
