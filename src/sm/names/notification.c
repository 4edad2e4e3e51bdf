#include "sm/names/notification.h"
#include "sm/names/lazy-service.h"
#include "sm/names/loan.h"
#include "sm/names/service.h"
#include <stdio.h>
#include <strings.h>

typedef struct Notification {
    Callback callback;
    bool awaits_loan;
    char node[];
} Notification;

static void notification_free(Manager *manager, Notification *notification) {
    callback_deinit(&notification->callback, manager);
    free(notification);
}

static void on_callback_death(Manager *manager, Hold *hold) {
    notification_free(manager, CONTAINER_OF(hold, Notification, callback.hold));
}

/* HIDL's notification carries no binder. */
static void notify_hidl(Manager *manager, const Notification *notification, const Offer *offer,
                        bool preexists) {
    const char *name = offer->key.entry->name;
    const char *slash = strchr(name, '/');
    char text[sizeof(Target)];
    if (!slash)
        return;
    FlatWriter request = {0};
    hidl_write_token(&request, HIDL_MANAGER_PACKAGE "1.0::IServiceNotification");
    snprintf(text, sizeof text, "%.*s", (int)(slash - name), name);
    hidl_write_string(&request, text);
    snprintf(text, sizeof text, "%s%s%s", slash + 1, *notification->node ? "@" : "",
             notification->node);
    hidl_write_string(&request, text);
    flat_write_i32(&request, preexists);
    callback_send(&notification->callback, manager, &request);
}

/* Returns whether the binder was handed out. The rules are asked each time, because a reload may
 * have changed them. */
static bool notify(Manager *manager, Notification *notification, Offer *offer, bool preexists) {
    const Callback *callback = &notification->callback;
    AUTO_CALLER Caller caller = {.pid = callback->pid, .uid = callback->user->uid};
    if (!service_is_findable(manager, &caller, offer))
        return false;
    if (callback->form.marker == MARKER_HIDL) {
        notify_hidl(manager, notification, offer, preexists);
        return false;
    }
    notification->awaits_loan = offer_lacks_binder(offer);
    if (notification->awaits_loan) {
        loan_ask(manager, offer);
        return false;
    }

    char target[sizeof(Target)];
    snprintf(target, sizeof target, "%s%s%s", callback->entry->name, *notification->node ? "@" : "",
             notification->node);
    const ServiceBinder binder = service_binder(manager, offer);
    FlatWriter request = {0};
    flat_write_token(&request, &callback->form, SERVICE_CALLBACK_DESCRIPTOR);
    flat_write_string(&request, target);
    manager_write_binder(&request, &callback->form, &binder);
    return callback_send(callback, manager, &request);
}

static bool is_whole_interface(const Manager *manager, const char *name) {
    const char *slash = strchr(name, '/');
    return manager_is_hidl(manager) && slash && !slash[1];
}

static bool has_prefix(const Entry *entry, const char *prefix) {
    return strncmp(entry->name, prefix, strlen(prefix)) == 0;
}

int notification_add(Manager *manager, const CallbackRequest *request, const char *node) {
    const size_t node_size = strlen(node) + 1;
    Notification *notification = malloc(sizeof *notification + node_size);
    if (!notification)
        return -ENOMEM;
    Callback *callback = &notification->callback;
    const int error =
        callback_init(callback, manager, request, QUOTA_NOTIFICATIONS, on_callback_death);
    if (error < 0) {
        free(notification);
        return error;
    }
    notification->awaits_loan = false;
    memcpy(notification->node, node, node_size);
    list_append(&callback->entry->notifications, &callback->link);
    callback_save(callback, manager,
                  (Registration){.fields.kind = REGISTRATION_NOTIFICATION, .node = node});

    Offer *offer = registry_find_offer(&manager->registry, request->name, node);
    if (offer && !request->is_restored && notify(manager, notification, offer, true))
        lazy_promise(manager, offer);
    if (!request->is_restored && is_whole_interface(manager, request->name))
        LIST_FOR_EACH (entry, &manager->registry.newest_first, Entry, age_link)
            if (has_prefix(entry, request->name))
                notify(manager, notification, entry_chosen(entry), true);
    return 0;
}

int notification_remove(Manager *manager, const Target *target,
                        const struct flat_binder_object *object) {
    Entry *entry = registry_find(&manager->registry, target->name);
    if (!entry)
        return -ENOENT;
    /* Freeing the last one may free the entry, so the loop must not look at it again. */
    int result = -ENOENT;
    LIST_FOR_EACH (notification, &entry->notifications, Notification, callback.link) {
        if (hold_is(&notification->callback.hold, object) &&
            strcasecmp(notification->node, target->node) == 0) {
            notification_free(manager, notification);
            result = 0;
        }
    }
    return result;
}

int notifications_remove_all(Manager *manager, const char *prefix,
                             const struct flat_binder_object *object) {
    int result = -ENOENT;
    TABLE_FOR_EACH (entry, manager->registry.entries, Entry, hh) {
        if (!has_prefix(entry, prefix))
            continue;
        LIST_FOR_EACH (notification, &entry->notifications, Notification, callback.link) {
            if (hold_is(&notification->callback.hold, object)) {
                notification_free(manager, notification);
                result = 0;
            }
        }
    }
    return result;
}

static void announce_to(Manager *manager, const Entry *entry, Offer *offer, bool is_new) {
    bool handed_out = false;
    LIST_FOR_EACH (notification, &entry->notifications, Notification, callback.link) {
        const bool wanted = *notification->node ? is_new && strcasecmp(notification->node,
                                                                       offer->key.node->name) == 0
                                                : offer_is_chosen(offer);
        if (wanted && notify(manager, notification, offer, false))
            handed_out = true;
    }
    if (handed_out)
        lazy_promise(manager, offer);
}

void notifications_announce(Manager *manager, Offer *offer, bool is_new) {
    const char *name = offer->key.entry->name;
    announce_to(manager, offer->key.entry, offer, is_new);
    if (!manager_is_hidl(manager))
        return;
    char interface[SERVICE_NAME_SIZE + 1];
    snprintf(interface, sizeof interface, "%.*s/", (int)strcspn(name, "/"), name);
    const Entry *entry = registry_find(&manager->registry, interface);
    if (entry)
        announce_to(manager, entry, offer, is_new);
}

void notifications_catch_up(Manager *manager, Offer *offer) {
    const Entry *entry = offer->key.entry;
    LIST_FOR_EACH (notification, &entry->notifications, Notification, callback.link)
        if (notification->awaits_loan &&
            registry_find_offer(&manager->registry, entry->name, notification->node) == offer)
            notify(manager, notification, offer, false);
}
