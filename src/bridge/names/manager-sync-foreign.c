/*
 * Federates through the public calls of a servicemanager that is not ours. They tell of no changes
 * to names unknown, so it lists at intervals; they cannot remove a name, so it puts a binder there
 * and lets that die. Each name is brought in step by looking it up and, unless a local service has
 * it, adding the first peer's. That also restores the names after the manager has restarted.
 */
#include "base/clock.h"
#include "bridge/names/manager-sync.h"

#define ROUND_NS NS_PER_SECOND

typedef struct Candidate {
    List entry;
    Service service;
    char node[];
} Candidate;

typedef struct Name {
    IndexEntry by_text;
    List due;
    List candidates;
    uint64_t registered; /* the proxy that was last put there */
    bool is_local;
    char text[];
} Name;

typedef struct ForeignManagerSync {
    ManagerSync base;
    Shared *shared;
    Directory *directory;
    BinderThreads *threads;
    const FlatForm *form;
    Index names;
    List due; /* names to be looked up */
    uint64_t next_round;
    LogLimit log_limit;

    /* The call in flight: */
    StackFrame frame;
    bool is_calling;
    uint32_t code;
    Name *name;
    Object *added;      /* held */
    uint64_t tombstone; /* the proxy that is to die once the manager has it */
    uint32_t list_index;
} ForeignManagerSync;

static ForeignManagerSync *foreign_of(const ManagerSync *manager_sync) {
    return CONTAINER_OF(manager_sync, ForeignManagerSync, base);
}

static void make_due(ForeignManagerSync *foreign, Name *name) {
    if (!list_is_linked(&name->due))
        list_append(&foreign->due, &name->due);
}

static Name *name_get(ForeignManagerSync *foreign, const char *text) {
    Name *name = INDEX_FIND_TEXT(&foreign->names, text, Name, by_text);
    if (name)
        return name;
    const size_t length = strlen(text);
    name = memory_zeroed(sizeof *name + length + 1);
    memcpy(name->text, text, length);
    list_init(&name->due);
    list_init(&name->candidates);
    index_add_bytes(&foreign->names, &name->by_text, name->text, length);
    return name;
}

static void candidate_free(Candidate *candidate) {
    list_unlink(&candidate->entry);
    object_drop(candidate->service.object, true);
    free(candidate);
}

static void name_free(ForeignManagerSync *foreign, Name *name) {
    LIST_FOR_EACH (candidate, &name->candidates, Candidate, entry)
        candidate_free(candidate);
    list_unlink(&name->due);
    index_remove(&foreign->names, &name->by_text);
    free(name);
}

static void apply_change(ForeignManagerSync *foreign, const NameChange *change) {
    Name *name = name_get(foreign, change->name);
    make_due(foreign, name);
    LIST_FOR_EACH (candidate, &name->candidates, Candidate, entry)
        if (strcmp(candidate->node, change->node) == 0)
            candidate_free(candidate);
    if (!change->service.object)
        return;
    const size_t size = strlen(change->node) + 1;
    Candidate *candidate = memory_zeroed(sizeof *candidate + size);
    candidate->service = change->service;
    memcpy(candidate->node, change->node, size);
    list_append(&name->candidates, &candidate->entry);
}

/* The live service of the first peer in the conf file, or NULL. */
static const Service *choose(const Config *config, const Name *name) {
    const PeerConfig *first = NULL;
    const Service *service = NULL;
    LIST_FOR_EACH (candidate, &name->candidates, Candidate, entry) {
        const PeerConfig *peer = config_find_peer(config, candidate->node);
        if (peer && !candidate->service.object->is_dead && (!first || peer < first)) {
            first = peer;
            service = &candidate->service;
        }
    }
    return service;
}

static void complain(ForeignManagerSync *foreign, const char *what, const char *why) {
    if (!foreign->threads->is_closing &&
        log_limit_allows(&foreign->log_limit, foreign->shared->now))
        log_warning("cannot %s%s in the servicemanager: %s", what,
                    foreign->name ? foreign->name->text : "", why);
}

/* `returned` hears of a call that could not be made, too. */
static void call(ForeignManagerSync *foreign, uint32_t code, const FlatWriter *writer,
                 StackFrameReturned *returned) {
    struct binder_transaction_data transaction = {.code = code};
    flat_writer_attach(writer, &transaction);
    foreign->code = code;
    foreign->is_calling = true;
    Failure failure = {FAILURE_REFUSED, "the request could not be made"};
    if (writer->error == 0 && !foreign->threads->is_closing)
        failure =
            binder_threads_call_raw(foreign->threads, &foreign->frame, returned, &transaction);
    if (failure.reason)
        returned(&foreign->frame, NULL, failure);
}

/* Ends the call in flight, and gives its reply unless that is a transport status. */
static bool end_call(ForeignManagerSync *foreign, const struct binder_transaction_data *reply,
                     FlatReader *reader) {
    foreign->is_calling = false;
    if (reply)
        *reader = flat_reader_of_transaction(reply);
    return reply && !(reply->flags & TF_STATUS_CODE);
}

static void on_added(StackFrame *frame, const struct binder_transaction_data *reply,
                     Failure failure) {
    ForeignManagerSync *foreign = CONTAINER_OF(frame, ForeignManagerSync, frame);
    Driver *driver = foreign->shared->driver;
    FlatReader reader;
    if (!end_call(foreign, reply, &reader) ||
        manager_read_outcome(&reader, foreign->form->dialect) < 0)
        complain(foreign, "register ", reply ? "it refuses" : failure.reason);
    else
        foreign->name->registered = foreign->added ? object_serial(foreign->added) : 0;
    if (foreign->tombstone)
        driver->ops->retire(driver, foreign->tombstone);
    object_drop(foreign->added, true);
    foreign->tombstone = 0;
    foreign->added = NULL;
}

static void add(ForeignManagerSync *foreign, const Service *service) {
    Driver *driver = foreign->shared->driver;
    ServiceBinder binder = {.level = service->level};
    int r;
    if (service->object) {
        foreign->added = service->object;
        object_hold(foreign->added, true);
        r = object_to_flat(service->object, true, &binder.object);
    } else {
        if (!foreign->tombstone)
            foreign->tombstone = objects_next_serial(foreign->threads->objects);
        r = driver->ops->lend(driver, foreign->tombstone, true, 0, &binder.object);
    }
    if (r == -EINPROGRESS) {
        object_drop(foreign->added, true);
        foreign->added = NULL;
        make_due(foreign, foreign->name);
        return;
    }
    CLEANUP(flat_writer_deinit) FlatWriter writer = {.error = r};
    const uint32_t code =
        manager_write_add(&writer, foreign->form, foreign->name->text, &binder,
                          service->allow_isolated, service->priority & ~DUMP_PRIORITY_LAZY);
    call(foreign, code, &writer, on_added);
}

static void reconcile(ForeignManagerSync *foreign, Name *name, const Service *found) {
    const bool is_ours = found->object && object_serial(found->object) == name->registered;
    const bool is_local = found->object && !is_ours;
    if (is_local || name->is_local)
        directory_set_local(foreign->directory, name->text, is_local ? found : &(Service){0});
    name->is_local = is_local;
    const Service *wanted = is_local ? NULL : choose(foreign->shared->config, name);
    if (wanted ? wanted->object != found->object : is_ours)
        add(foreign, wanted ? wanted : &(Service){0});
    else if (list_is_empty(&name->candidates) && !list_is_linked(&name->due) &&
             !(is_local && directory_is_exported(foreign->directory, name->text)))
        name_free(foreign, name);
}

static void on_looked_up(StackFrame *frame, const struct binder_transaction_data *reply,
                         UNUSED Failure failure) {
    ForeignManagerSync *foreign = CONTAINER_OF(frame, ForeignManagerSync, frame);
    Service found = {.priority = DUMP_PRIORITY_DEFAULT};
    FlatReader reader;
    ServiceBinder binder;
    if (end_call(foreign, reply, &reader) &&
        manager_read_lookup(&reader, foreign->form->dialect, foreign->code, &binder) == 0) {
        found.object = object_from_flat(foreign->threads->objects, &binder.object);
        found.level = binder.level;
    }
    /* Without an answer, the next round tries again. */
    if (reply)
        reconcile(foreign, foreign->name, &found);
}

static void list(ForeignManagerSync *foreign);

static void on_listed(StackFrame *frame, const struct binder_transaction_data *reply,
                      Failure failure) {
    ForeignManagerSync *foreign = CONTAINER_OF(frame, ForeignManagerSync, frame);
    const Dialect *dialect = foreign->form->dialect;
    FlatReader reader;
    const int count = end_call(foreign, reply, &reader) ? manager_read_list(&reader, dialect) : -1;
    for (int i = 0; i < count; i++) {
        char text[SERVICE_NAME_SIZE];
        if (string16_to_utf8(flat_read_string16(&reader), text, sizeof text) > 0 &&
            directory_is_exported(foreign->directory, text))
            name_get(foreign, text);
    }
    if (!dialect->aidl && count > 0 && !reader.error && ++foreign->list_index < MAX_PEER_NAMES) {
        list(foreign);
        return;
    }
    if (!reply && failure.kind != FAILURE_DEAD)
        complain(foreign, "list names", failure.reason);
    else if (reply && count < 0 && dialect->aidl)
        complain(foreign, "list names", "it refuses; is `android` in [node] its release?");
    INDEX_FOR_EACH (name, &foreign->names, Name, by_text)
        make_due(foreign, name);
    foreign->next_round = foreign->shared->now + ROUND_NS;
}

static void list(ForeignManagerSync *foreign) {
    CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
    foreign->name = NULL;
    call(foreign,
         manager_write_list(&writer, foreign->form, DUMP_PRIORITY_ALL, foreign->list_index),
         &writer, on_listed);
}

static void run(ManagerSync *manager_sync) {
    ForeignManagerSync *foreign = foreign_of(manager_sync);
    NameChange change;
    while (directory_take_change(foreign->directory, &change))
        apply_change(foreign, &change);
    foreign->name = LIST_POP(&foreign->due, Name, due);
    if (foreign->name) {
        CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
        call(foreign, manager_write_lookup(&writer, foreign->form, foreign->name->text, false),
             &writer, on_looked_up);
    } else if (foreign->next_round <= foreign->shared->now) {
        foreign->list_index = 0;
        list(foreign);
    }
}

static uint64_t deadline(const ManagerSync *manager_sync) {
    const ForeignManagerSync *foreign = foreign_of(manager_sync);
    if (foreign->is_calling)
        return UINT64_MAX;
    const bool is_idle = list_is_empty(&foreign->due) && !directory_has_changes(foreign->directory);
    return is_idle ? foreign->next_round : 0;
}

static void hear(UNUSED ManagerSync *manager_sync,
                 UNUSED const struct binder_transaction_data *transaction) {
}

static void refresh(ManagerSync *manager_sync) {
    ForeignManagerSync *foreign = foreign_of(manager_sync);
    foreign->next_round = 0;
}

static void foreign_free(ManagerSync *manager_sync) {
    ForeignManagerSync *foreign = foreign_of(manager_sync);
    INDEX_FOR_EACH (name, &foreign->names, Name, by_text)
        name_free(foreign, name);
    free(foreign);
}

ManagerSync *manager_sync_new_foreign(Directory *directory, BinderThreads *threads,
                                      const FlatForm *form) {
    ForeignManagerSync *foreign = memory_zeroed(sizeof *foreign);
    foreign->base = (ManagerSync){deadline, run, hear, refresh, foreign_free};
    foreign->shared = directory->shared;
    foreign->directory = directory;
    foreign->threads = threads;
    foreign->form = form;
    list_init(&foreign->due);
    return &foreign->base;
}
