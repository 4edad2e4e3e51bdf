/*
 * A feed queues which services have changed, not how: a batch describes each as it is when it is
 * sent. One that came and went unheard leaves the queue. So a listener that never reads costs at
 * most the names that existed when it stopped, and those that exist now.
 */
#include "sm/names/feed.h"
#include "base/clock.h"
#include "sm/names/service.h"
#include <assert.h>
#include <stdio.h>

#define FIRST_RETRY (10 * NS_PER_MS)
#define LAST_RETRY NS_PER_SECOND

typedef struct Pending {
    bool was_there; /* as far as the listener knows */
    UT_hash_handle hh;
    char target[]; /* NAME@NODE */
} Pending;

struct Feed {
    Hold listener;
    JournalSlot slot;
    List link;
    Pending *pending; /* iterates in order of arrival */
    User *user;       /* NULL for the bridge */
    pid_t pid;
    uid_t uid;
    bool awaits_acknowledgement;
    uint64_t retry_at;
    uint64_t retry_delay;
};

static void pending_free(Feed *feed, Pending *pending) {
    assert((pending == feed->pending) == !pending->hh.prev);
    HASH_DEL(feed->pending, pending);
    free(pending);
}

static void feed_free(Manager *manager, Feed *feed) {
    while (feed->pending)
        pending_free(feed, feed->pending);
    registration_erase(&manager->registrations, &feed->slot);
    hold_drop(&feed->listener);
    list_unlink(&feed->link);
    if (feed->user)
        users_refund(&manager->users, feed->user, QUOTA_WATCHERS);
    if (feed == manager->bridge_feed)
        manager->bridge_feed = NULL;
    free(feed);
}

static void on_listener_death(Manager *manager, Hold *hold) {
    Feed *feed = CONTAINER_OF(hold, Feed, listener);
    const bool was_bridge = feed == manager->bridge_feed;
    feed_free(manager, feed);
    if (was_bridge)
        services_withdraw_imports(manager);
}

static int feed_new(Manager *manager, const Caller *caller, RegistrationKind kind,
                    const struct flat_binder_object *listener, Feed **result) {
    Feed *feed = calloc(1, sizeof *feed);
    if (!feed)
        return -ENOMEM;
    const int error = hold_take(&feed->listener, &manager->refs, listener, on_listener_death);
    if (error < 0) {
        free(feed);
        return error;
    }
    feed->pid = caller->pid;
    feed->uid = caller->uid;
    list_append(&manager->feeds, &feed->link);
    registration_save(&manager->registrations, &feed->slot, &feed->listener,
                      (Registration){.fields = {.kind = kind, .pid = feed->pid, .uid = feed->uid}});
    *result = feed;
    return 0;
}

static void feed_note_name(Manager *manager, Feed *feed, const char *name, const Node *node,
                           Change change) {
    if (feed == manager->bridge_feed &&
        (node != &manager->registry.self || service_name_is_reserved(name)))
        return;

    char target[sizeof(Target)];
    const size_t length = (size_t)snprintf(target, sizeof target, "%s@%s", name, node->name);
    Pending *pending;
    HASH_FIND(hh, feed->pending, target, length, pending);
    if (pending) {
        if (change == CHANGE_GONE && !pending->was_there)
            pending_free(feed, pending);
        return;
    }
    pending = calloc(1, sizeof *pending + length + 1);
    if (pending) {
        pending->was_there = change != CHANGE_ADDED;
        memcpy(pending->target, target, length + 1);
        HASH_ADD_KEYPTR(hh, feed->pending, pending->target, length, pending);
    }
    if (!pending || !pending->hh.tbl) {
        /* Going on would leave peers wrong for good. bindermeshd restarts the manager instead. */
        log_error("out of memory");
        exit(EXIT_FAILURE);
    }
}

static void feed_note(Manager *manager, Feed *feed, const Offer *offer, Change change) {
    feed_note_name(manager, feed, offer->key.entry->name, offer->key.node, change);
}

void feeds_note_absence(Manager *manager, const char *name) {
    const Registry *registry = &manager->registry;
    if (registry_find_offer(registry, name, registry->self.name))
        return;
    LIST_FOR_EACH (feed, &manager->feeds, Feed, link)
        feed_note_name(manager, feed, name, &registry->self, CHANGE_GONE);
}

void feeds_note(Manager *manager, const Offer *offer, Change change) {
    LIST_FOR_EACH (feed, &manager->feeds, Feed, link)
        feed_note(manager, feed, offer, change);
}

void feeds_repeat(Manager *manager, const Offer *offer) {
    if (manager->bridge_feed)
        feed_note(manager, manager->bridge_feed, offer, CHANGE_REPLACED);
}

bool feeds_demand(const Manager *manager, const char *name, const char *node, RecordFlags kind) {
    if (!manager->bridge_feed)
        return false;
    NameRecord record = {.flags = kind};
    snprintf(record.name, sizeof record.name, "%s", name);
    snprintf(record.node, sizeof record.node, "%s", node);
    FlatWriter request = {0};
    name_record_write(&request, &record);
    return hold_send(&manager->bridge_feed->listener, DEMAND_CODE, &request) == 0;
}

int feeds_add_watcher(Manager *manager, const Caller *caller,
                      const struct flat_binder_object *listener) {
    Feed *feed;
    int error = feed_new(manager, caller, REGISTRATION_WATCHER, listener, &feed);
    if (error < 0)
        return error;
    error = users_charge(&manager->users, caller->uid, QUOTA_WATCHERS, &feed->user);
    if (error < 0)
        feed_free(manager, feed);
    return error;
}

Caller feeds_bridge(const Manager *manager) {
    const Feed *feed = manager->bridge_feed;
    return feed ? (Caller){.pid = feed->pid, .uid = feed->uid} : (Caller){0};
}

bool feeds_is_bridge(const Manager *manager, const Caller *caller) {
    const Feed *feed = manager->bridge_feed;
    return feed && caller->pid == feed->pid && caller->uid == feed->uid;
}

int feeds_subscribe_bridge(Manager *manager, const Caller *caller,
                           const struct flat_binder_object *listener) {
    Feed *feed = manager->bridge_feed;
    if (!feed || !hold_is(&feed->listener, listener)) {
        const int error = feed_new(manager, caller, REGISTRATION_BRIDGE_FEED, listener, &feed);
        if (error < 0)
            return error;
        const bool keeps_imports = feeds_is_bridge(manager, caller);
        if (manager->bridge_feed)
            feed_free(manager, manager->bridge_feed);
        manager->bridge_feed = feed;
        if (!keeps_imports)
            services_withdraw_imports(manager);
    }
    TABLE_FOR_EACH (offer, manager->registry.offers, Offer, hh)
        feed_note(manager, feed, offer, CHANGE_REPLACED);
    return 0;
}

int feeds_acknowledge(Manager *manager, const struct flat_binder_object *listener) {
    int result = -ENOENT;
    LIST_FOR_EACH (feed, &manager->feeds, Feed, link) {
        if (hold_is(&feed->listener, listener)) {
            feed->awaits_acknowledgement = false;
            result = 0;
        }
    }
    return result;
}

/* `watcher` is NULL for the bridge. */
static void write_pending(const Manager *manager, const Pending *pending, Caller *watcher,
                          FlatWriter *batch) {
    Target target;
    if (!target_parse(&target, pending->target) ||
        (watcher && !service_allows(manager, watcher, ACTION_LIST, target.name)))
        return;

    const Registry *registry = &manager->registry;
    const Offer *offer = registry_find_offer(registry, target.name, target.node);
    NameRecord record = {.flags = RECORD_GONE};
    if (offer) {
        service_describe(manager, offer, &record);
        if (!watcher)
            record.binder = service_binder(manager, offer);
    } else {
        memcpy(record.name, target.name, strlen(target.name));
        memcpy(record.node, target.node, strlen(target.node));
        if (registry_find_node(registry, target.node) == &registry->self)
            record.flags |= RECORD_LOCAL;
    }
    name_record_write(batch, &record);
}

static void send_batch(Manager *manager, Feed *feed) {
    AUTO_CALLER Caller watcher = {.pid = feed->pid, .uid = feed->uid};
    FlatWriter batch = {0};
    const Pending *end = feed->pending;
    for (; end && batch.data.size < BATCH_SIZE; end = end->hh.next)
        write_pending(manager, end, feed->user ? &watcher : NULL, &batch);

    if (batch.data.size > 0 || batch.error) {
        if (hold_send(&feed->listener, FEED_CODE, &batch) < 0) {
            feed->retry_delay = MIN(MAX(2 * feed->retry_delay, FIRST_RETRY), LAST_RETRY);
            feed->retry_at = manager->now + feed->retry_delay;
            return;
        }
        feed->awaits_acknowledgement = true;
        feed->retry_delay = 0;
    }
    while (feed->pending && feed->pending != end)
        pending_free(feed, feed->pending);
}

static bool has_work(const Feed *feed) {
    return feed->pending && !feed->awaits_acknowledgement;
}

uint64_t feeds_run(Manager *manager) {
    uint64_t deadline = UINT64_MAX;
    LIST_FOR_EACH (feed, &manager->feeds, Feed, link) {
        if (has_work(feed) && feed->retry_at <= manager->now)
            send_batch(manager, feed);
        if (has_work(feed))
            deadline = MIN(deadline, feed->retry_at);
    }
    return deadline;
}
