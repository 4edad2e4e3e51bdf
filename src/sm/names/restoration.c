#include "sm/names/restoration.h"
#include "base/clock.h"
#include "base/text.h"
#include "sm/names/declaration.h"
#include "sm/names/feed.h"
#include "sm/names/lazy-service.h"
#include "sm/names/notification.h"
#include "sm/names/saved-dialect.h"
#include "sm/names/service.h"
#include "sm/names/unclaimed.h"
#include <stdio.h>

#define RETRY (250 * NS_PER_MS)
/* For a process in a pid name space that we cannot see, whose end we would never learn of. */
#define UNSEEN_OWNER_LIMIT (60 * NS_PER_SECOND)

typedef enum Progress {
    PROGRESS_AWAITED,   /* its process lives, but is not on this node */
    PROGRESS_RECOVERED, /* the hold has its object */
    PROGRESS_REFUSED,   /* so it has, but registering has failed */
    PROGRESS_LOST,      /* its process lives, and its object cannot be had */
    PROGRESS_ENDED,     /* its process has */
    PROGRESS_DONE,      /* restored, or not wanted any more */
} Progress;

typedef struct Unrestored {
    List link;
    Registration registration;
    JournalSlot slot;
    Hold hold;
    Progress progress;
    bool has_rejoined;
    bool is_replaced; /* its object is recovered only to be let go */
    char *reason;     /* as last logged, or NULL */
    uint8_t bytes[];
} Unrestored;

static void unrestored_free(Manager *manager, Unrestored *item) {
    registration_erase(&manager->registrations, &item->slot);
    hold_drop(&item->hold);
    list_unlink(&item->link);
    free(item->reason);
    free(item);
}

static void on_death(Manager *manager, Hold *hold) {
    unrestored_free(manager, CONTAINER_OF(hold, Unrestored, hold));
}

static bool is_name(const Unrestored *item) {
    return item->registration.fields.kind == REGISTRATION_NAME && !item->is_replaced;
}

static bool read_record(void *userdata, JournalSlot slot, const uint8_t *bytes, size_t size) {
    Buffer *items = userdata;
    Unrestored *item = calloc(1, sizeof *item + size);
    if (item) {
        item->slot = slot;
        memcpy(item->bytes, bytes, size);
    }
    if (item && registration_parse(&item->registration, item->bytes, size) &&
        buffer_append(items, &item, sizeof(Unrestored *)) == 0)
        return true;
    log_error("a registration is lost: its record is damaged, or there is no memory");
    free(item);
    return false;
}

static int compare_items(const void *a, const void *b) {
    const RegistrationFields *first = &(*(Unrestored *const *)a)->registration.fields;
    const RegistrationFields *second = &(*(Unrestored *const *)b)->registration.fields;
    if (first->kind != second->kind)
        return first->kind < second->kind ? -1 : 1;
    return (first->sequence > second->sequence) - (first->sequence < second->sequence);
}

void restoration_open(Manager *manager, int journal_fd) {
    Registrations *registrations = &manager->registrations;
    CLEANUP(buffer_deinit) Buffer buffer = {0};
    journal_open(&registrations->journal, journal_fd, read_record, &buffer);
    Unrestored **items = (Unrestored **)buffer.data;
    const size_t count = buffer.size / sizeof(Unrestored *);
    if (count > 0)
        qsort(items, count, sizeof(Unrestored *), compare_items);
    for (size_t i = 0; i < count; i++) {
        list_append(&manager->unrestored, &items[i]->link);
        registrations->last_sequence =
            MAX(registrations->last_sequence, items[i]->registration.fields.sequence);
    }
    manager->restoration_began = manager->now;
}

static bool has_ended(const Manager *manager, const Unrestored *item) {
    return item->registration.fields.owner_pid == 0
               ? manager->now - manager->restoration_began > UNSEEN_OWNER_LIMIT
               : registration_owner_has_ended(&item->registration);
}

/* Returns as hold_recover does. */
static int recover(Manager *manager, Unrestored *item) {
    ObjectKey key = item->registration.fields.key;
    const int r = key.serial ? hold_recover(&item->hold, &manager->refs, &key, on_death) : 0;
    if (r == 0) {
        item->progress = PROGRESS_RECOVERED;
        item->has_rejoined = key.rejoins != item->registration.fields.key.rejoins;
    } else if (r == -ESTALE) {
        item->progress = PROGRESS_LOST;
    }
    return r;
}

bool restoration_recover(Manager *manager) {
    bool expects_more = false;
    LIST_FOR_EACH (item, &manager->unrestored, Unrestored, link) {
        const int r = item->progress == PROGRESS_AWAITED ? recover(manager, item) : 0;
        const bool is_missing =
            item->progress == PROGRESS_AWAITED || item->progress == PROGRESS_LOST;
        if (is_missing && has_ended(manager, item))
            item->progress = PROGRESS_ENDED;
        else
            expects_more |= r == -EAGAIN;
    }
    return expects_more;
}

static void explain(Manager *manager, Unrestored *item, const char *reason) {
    const Registration *saved = &item->registration;
    if (!is_name(item) || (item->reason && strcmp(item->reason, reason) == 0))
        return;
    free(item->reason);
    item->reason = strdup(reason);
    log_write(item->progress == PROGRESS_ENDED ? LOG_LEVEL_INFO : LOG_LEVEL_WARNING,
              "cannot restore \"%s\" of pid %d (uid %u): %s", saved->name, saved->fields.pid,
              saved->fields.uid, reason);
    feeds_note_absence(manager, saved->name);
}

static NameRecord record_of(const Manager *manager, const Unrestored *item) {
    const Registration *saved = &item->registration;
    NameRecord record = {.flags = saved->fields.flags,
                         .priority = saved->fields.priority,
                         .binder.level = (Stability)saved->fields.level};
    snprintf(record.name, sizeof record.name, "%s", saved->name);
    snprintf(record.node, sizeof record.node, "%s",
             is_name(item) ? manager->registry.self.name : saved->node);
    if (item->hold.ref)
        record.binder.object = hold_flatten(&item->hold);
    return record;
}

/* Returns why not, or NULL. */
static const char *restore_name(Manager *manager, const Unrestored *item, Caller *caller,
                                char denial[DENIAL_SIZE]) {
    const NameRecord record = record_of(manager, item);
    /* The bridge had to show the token for its own name, and only its death ends that right. */
    if (!service_name_is_reserved(record.name) &&
        !service_allows(manager, caller, ACTION_ADD, record.name))
        return access_explain(denial, manager->config, manager->facts.domain, caller, ACTION_ADD,
                              record.name);
    const int r = service_publish(manager, &record, caller);
    return r == 0 ? NULL : r == -EDQUOT ? "its user has too many names" : strerror(-r);
}

/* Whether a client that waits for the name has missed no news of it. */
static bool is_up_to_date(const Manager *manager, const Unrestored *client) {
    LIST_FOR_EACH (item, &manager->unrestored, Unrestored, link) {
        if (item->registration.fields.kind != REGISTRATION_NAME)
            break;
        if (item->progress != PROGRESS_DONE &&
            strcmp(item->registration.name, client->registration.name) == 0)
            return false;
    }
    return true;
}

static int restore_other(Manager *manager, const Unrestored *item, const Caller *caller) {
    const Registration *saved = &item->registration;
    const NameRecord record = record_of(manager, item);
    const FlatForm form = {dialect_of((Release)MIN(saved->fields.release, RELEASE_COUNT - 1)),
                           saved->fields.marker};
    CallbackRequest request = {.caller = caller,
                               .form = &form,
                               .name = saved->name,
                               .object = &record.binder.object,
                               .is_restored = true,
                               .told_clients = saved->fields.told_clients};
    switch (saved->fields.kind) {
    case REGISTRATION_BRIDGE_FEED:
        return feeds_subscribe_bridge(manager, caller, request.object);
    case REGISTRATION_IMPORT:
        return feeds_is_bridge(manager, caller) ? service_publish(manager, &record, NULL) : 0;
    case REGISTRATION_DECLARATION:
        return feeds_is_bridge(manager, caller) ? declaration_import(manager, &record) : 0;
    case REGISTRATION_NOTIFICATION:
        request.is_restored = !item->has_rejoined && is_up_to_date(manager, item);
        return notification_add(manager, &request, saved->node);
    case REGISTRATION_CLIENT_CALLBACK:
        return lazy_add_callback(manager, &request);
    case REGISTRATION_WATCHER:
        return feeds_add_watcher(manager, caller, request.object);
    case REGISTRATION_DIALECT:
        saved_dialect_restore(manager, saved);
        return 0;
    default:
        return -EPROTO;
    }
}

static void restore(Manager *manager, Unrestored *item) {
    const Registration *saved = &item->registration;
    AUTO_CALLER Caller caller = {.pid = saved->fields.pid,
                                 .uid = saved->fields.uid,
                                 .label = *saved->label ? saved->label : NULL};
    item->progress = PROGRESS_DONE;
    if (item->is_replaced)
        return;
    if (!is_name(item)) {
        const int r = restore_other(manager, item, &caller);
        if (r < 0)
            log_warning("cannot restore what pid %d (uid %u) had asked about \"%s\": %s",
                        caller.pid, caller.uid, saved->name, strerror(-r));
        return;
    }
    char denial[DENIAL_SIZE];
    const char *reason = restore_name(manager, item, &caller, denial);
    if (reason) {
        item->progress = PROGRESS_REFUSED;
        explain(manager, item, reason);
    } else if (item->reason) {
        log_info("restored \"%s\" of pid %d (uid %u)", saved->name, caller.pid, caller.uid);
    }
}

void restoration_apply(Manager *manager) {
    manager->is_restoring = true;
    LIST_FOR_EACH (item, &manager->unrestored, Unrestored, link)
        if (item->progress == PROGRESS_RECOVERED || item->progress == PROGRESS_REFUSED)
            restore(manager, item);
    manager->is_restoring = false;

    manager->restore_at = UINT64_MAX;
    LIST_FOR_EACH (item, &manager->unrestored, Unrestored, link) {
        const Progress progress = item->progress;
        if (progress == PROGRESS_AWAITED)
            explain(manager, item,
                    "its process has not joined the node again; it may be stopped, or no longer "
                    "reach or trust this runtime folder");
        else if (progress == PROGRESS_LOST)
            explain(manager, item,
                    "nothing has held its object for it, as happens when a node on the kernel's "
                    "driver is stopped");
        else if (progress == PROGRESS_ENDED)
            explain(manager, item, "its process has ended");
        else if (progress == PROGRESS_REFUSED) /* The feeds were not there when that was found. */
            feeds_note_absence(manager, item->registration.name);

        if (progress == PROGRESS_AWAITED || (progress == PROGRESS_LOST && is_name(item)))
            manager->restore_at = manager->now + RETRY;
        else if (progress != PROGRESS_REFUSED)
            unrestored_free(manager, item);
    }
}

uint64_t restoration_run(Manager *manager) {
    if (manager->now >= manager->restore_at) {
        restoration_recover(manager);
        restoration_apply(manager);
    }
    return manager->restore_at;
}

bool restoration_keeps_name(const Manager *manager, const char *name, uid_t uid) {
    if (manager->is_restoring || uid == 0)
        return false;
    LIST_FOR_EACH (item, &manager->unrestored, Unrestored, link)
        if (is_name(item) && item->progress == PROGRESS_AWAITED &&
            item->registration.fields.uid != uid && strcmp(item->registration.name, name) == 0)
            return !has_ended(manager, item);
    return false;
}

void restoration_forget_name(Manager *manager, const char *name) {
    if (manager->is_restoring)
        return;
    LIST_FOR_EACH (item, &manager->unrestored, Unrestored, link) {
        if (!is_name(item) || strcmp(item->registration.name, name) != 0)
            continue;
        item->is_replaced = true;
        registration_erase(&manager->registrations, &item->slot);
        if (item->progress != PROGRESS_AWAITED)
            unrestored_free(manager, item);
    }
}

void restoration_describe(Manager *manager, Caller *caller, uint32_t skipped, FlatWriter *writer) {
    /* A process that has just joined is not to be taken for an unclaimed one. */
    restoration_recover(manager);
    restoration_apply(manager);
    uint32_t count = 0;
    LIST_FOR_EACH (item, &manager->unrestored, Unrestored, link) {
        const Registration *saved = &item->registration;
        if (!is_name(item) || !service_allows(manager, caller, ACTION_LIST, saved->name) ||
            count++ < skipped)
            continue;
        UnrestoredName name = {.pid = saved->fields.pid,
                               .uid = saved->fields.uid,
                               .cause = item->progress == PROGRESS_REFUSED ? UNRESTORED_REFUSED
                                        : item->progress == PROGRESS_LOST  ? UNRESTORED_LOST
                                                                           : UNRESTORED_AWAITED};
        snprintf(name.name, sizeof name.name, "%s", saved->name);
        const char *reason = item->reason ?: "";
        text_escape(name.reason, sizeof name.reason, reason, strlen(reason));
        unrestored_name_write(writer, &name);
        if (writer->data.size >= BATCH_SIZE)
            return;
    }
    unclaimed_describe(manager, caller, skipped - MIN(count, skipped), writer);
}

static bool may_be_of_use(UNUSED void *userdata, UNUSED JournalSlot slot, const uint8_t *bytes,
                          size_t size) {
    Registration registration;
    return registration_parse(&registration, bytes, size) &&
           !registration_owner_has_ended(&registration);
}

void restoration_close(Manager *manager) {
    Journal *journal = &manager->registrations.journal;
    if (journal->is_open) {
        journal_close(journal);
        journal_open(journal, journal->fd, may_be_of_use, NULL);
        journal_close(journal);
    }
    LIST_FOR_EACH (item, &manager->unrestored, Unrestored, link)
        unrestored_free(manager, item);
}
