#include "driver/broker/daemon/snapshot.h"
#include "driver/broker/binder-node.h"
#include "driver/broker/context.h"
#include "driver/broker/daemon/snapshot-records.h"
#include "driver/broker/linked-pair.h"
#include "driver/broker/query.h"
#include "driver/broker/tracer.h"
#include "driver/broker/unread-connection.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <sys/epoll.h>
#include <sys/mman.h>

typedef struct Saved {
    union {
        SavedBroker broker;
        SavedDevice device;
        SavedProc proc;
        SavedNode node;
        SavedRef ref;
        SavedManager manager;
        SavedPair pair;
        SavedQuery query;
        SavedUnreadConnection unread_connection;
        SavedFailure failure;
        SavedCount count;
    };
    WireBytes tail;
    const Snapshot *snapshot;
} Saved;

void snapshot_deinit(Snapshot *snapshot) {
    buffer_deinit(&snapshot->records);
    buffer_deinit(&snapshot->fds);
}

static void put_bytes(Snapshot *snapshot, const void *bytes, size_t size) {
    snapshot->lacks_memory |= buffer_append(&snapshot->records, bytes, size) < 0;
}

static void put(Snapshot *snapshot, SavedKind kind, const void *record, uint32_t size,
                size_t tail_size) {
    const SavedHeader header = {kind, size, tail_size};
    put_bytes(snapshot, &header, sizeof header);
    put_bytes(snapshot, record, size);
}

static SavedFd put_fd(Snapshot *snapshot, int fd) {
    if (fd < 0)
        return 0;
    snapshot->lacks_memory |= buffer_append(&snapshot->fds, &fd, sizeof fd) < 0;
    return (SavedFd)(snapshot->fds.size / sizeof fd);
}

static SavedRing save_ring(const Ring *ring) {
    return (SavedRing){ring->segment, ring->at, ring->passed, ring->segment_entered,
                       ring->needs_trim};
}

static void save_device(Snapshot *snapshot, const BrokerContext *context) {
    SavedDevice saved = {.context = (ContextId)context->id,
                         .uid = (uint32_t)context->owner->uid,
                         .mode = context->mode,
                         .is_linked = context->is_linked};
    memcpy(saved.name, context->name, sizeof saved.name);
    put(snapshot, SAVED_DEVICE, &saved, sizeof saved, 0);
}

static void save_proc(Snapshot *snapshot, const Proc *proc) {
    const Link *link = &proc->link;
    SavedProc saved = {
        .id = proc->id,
        .key = proc->key,
        .rejoins = proc->rejoins,
        .is_unclaimed = proc->is_unclaimed,
        .handovers = proc->handovers,
        .in = save_ring(&link->in),
        .out = save_ring(&link->out),
        .version = proc->version,
        .pid = proc->pid,
        .opener_uid = (uint32_t)proc->user->uid,
        .uid = proc->uid,
        .context = proc->context ? (ContextId)proc->context->id : 0,
        .flags = proc->flags,
        .doorbells_sent = link->doorbells_sent,
        .doorbells_drained = link->doorbells_drained,
        .rung_for = link->rung_for,
        .doorbells_at_handover = proc->doorbells_at_handover,
        .overdue_queries = proc->overdue_queries,
        .has_said_hello = proc->has_said_hello,
        .is_intercepted = proc->is_intercepted,
        .has_proved_root = proc->has_proved_root,
        .got_call_frozen = proc->got_call_frozen,
        .got_oneway_frozen = proc->got_oneway_frozen,
        .misses_states = proc->misses_states,
        .traced_by = proc->traced_by,
        .is_tracer = proc->tracer != NULL,
        .tracer_slot = proc->tracer ? proc->tracer->slot : 0,
        .traced_context = proc->tracer ? proc->tracer->context : 0,
    };
    saved.socket = put_fd(snapshot, link_is_open(link) ? link->socket : proc->socket);
    saved.pidfd = put_fd(snapshot, proc->pidfd);
    saved.presence = put_fd(snapshot, proc->presence_fd);
    saved.memory = put_fd(snapshot, proc->memory_fd);
    memcpy(saved.label, proc->label, sizeof saved.label);
    put(snapshot, SAVED_PROC, &saved, sizeof saved, 0);
}

static void save_nodes(Snapshot *snapshot, const Broker *broker) {
    TABLE_FOR_EACH (node, broker->nodes, BrokerNode, by_id) {
        put(snapshot, SAVED_NODE, &(SavedNode){node->id, node->flags}, sizeof(SavedNode), 0);
        LIST_FOR_EACH (ref, &node->refs, BrokerRef, in_node) {
            const SavedRef saved = {.node = node->id,
                                    .holder = ref->holder->id,
                                    .grants = ref->grants,
                                    .strong_grants = ref->strong_grants,
                                    .has_granter = ref->granter != NULL,
                                    .granter_uid = ref->granter ? (uint32_t)ref->granter->uid : 0};
            put(snapshot, SAVED_REF, &saved, sizeof saved, 0);
        }
    }
    TABLE_FOR_EACH (context, broker->contexts, BrokerContext, by_id) {
        const ContextManager *manager = &context->manager;
        const SavedManager saved = {manager->node ? manager->node->id : (NodeId){0},
                                    (ContextId)context->id, manager->uid, manager->reserved_until};
        if (manager->uid_is_bound)
            put(snapshot, SAVED_MANAGER, &saved, sizeof saved, 0);
    }
}

static void save_pairs(Snapshot *snapshot, const Proc *asker) {
    TABLE_FOR_EACH (end, asker->pairs, PairEnd, by_other) {
        const SavedPair saved = {asker->id, end->other_id, end->pair->link};
        if (end == &end->pair->ends[0])
            put(snapshot, SAVED_PAIR, &saved, sizeof saved, 0);
    }
}

static void save_query(Snapshot *snapshot, const Query *query) {
    const SavedQuery saved = {query->asker->id, query->deadline, query->awaited.size, query->event,
                              query->answer};
    put(snapshot, SAVED_QUERY, &saved, sizeof saved, query->awaited.size + query->reports.size);
    put_bytes(snapshot, query->awaited.data, query->awaited.size);
    put_bytes(snapshot, query->reports.data, query->reports.size);
}

static void save_statistics(Snapshot *snapshot, const Broker *broker) {
    const uint64_t count = broker->failure_count;
    for (uint64_t number = count - MIN(count, FAILURE_LOG_SIZE); number < count; number++) {
        const LoggedFailure *failure = &broker->failures[number % FAILURE_LOG_SIZE];
        const SavedFailure saved = {number, failure->stamp, failure->pid, failure->uid,
                                    failure->row};
        put(snapshot, SAVED_FAILURE, &saved, sizeof saved, 0);
    }
    for (ObjectKind kind = 0; kind < KIND_COUNT; kind++) {
        const SavedCount saved = {kind, broker->counts.made[kind], broker->counts.freed[kind],
                                  broker->closed_endpoints.made[kind],
                                  broker->closed_endpoints.freed[kind]};
        put(snapshot, SAVED_COUNT, &saved, sizeof saved, 0);
    }
}

int snapshot_save(Snapshot *snapshot, const Broker *broker) {
    SavedBroker saved = {.last_id = broker->last_id,
                         .uid = broker->uid,
                         .presence_state = broker->presence_state,
                         .last_context = broker->last_context,
                         .started_at = broker->started_at};
    saved.presence = put_fd(snapshot, broker->presence_fd);
    saved.writable_presence = put_fd(snapshot, broker->writable_presence_fd);
    put(snapshot, SAVED_BROKER, &saved, sizeof saved, 0);
    TABLE_FOR_EACH (context, broker->contexts, BrokerContext, by_id)
        if (context->owner)
            save_device(snapshot, context);
    TABLE_FOR_EACH (proc, broker->procs, Proc, by_id)
        save_proc(snapshot, proc);
    save_nodes(snapshot, broker);
    TABLE_FOR_EACH (proc, broker->procs, Proc, by_id)
        save_pairs(snapshot, proc);
    LIST_FOR_EACH (query, &broker->queries, Query, in_broker)
        save_query(snapshot, query);
    TABLE_FOR_EACH (connection, broker->unread_connections, UnreadConnection, by_id) {
        const SavedUnreadConnection unread = {connection->id, connection->handovers,
                                              (uint32_t)connection->user->uid,
                                              put_fd(snapshot, connection->socket)};
        put(snapshot, SAVED_UNREAD_CONNECTION, &unread, sizeof unread, 0);
    }
    save_statistics(snapshot, broker);
    return snapshot->lacks_memory ? -ENOMEM : 0;
}

static int get_fd(const Saved *saved, SavedFd place) {
    const Buffer *fds = &saved->snapshot->fds;
    return place > 0 && place <= fds->size / sizeof(int) ? ((const int *)fds->data)[place - 1] : -1;
}

/* The endpoints have the old broker's page mapped, so that one replaces ours. */
static int restore_broker(Broker *broker, const Saved *saved) {
    munmap(broker->presence, PRESENCE_SIZE);
    fd_close(&broker->presence_fd);
    fd_close(&broker->writable_presence_fd);
    broker->last_id = saved->broker.last_id;
    broker->last_context = saved->broker.last_context;
    broker->started_at = saved->broker.started_at;
    broker->former_uid = saved->broker.uid;
    broker->presence_state = saved->broker.presence_state;
    broker->presence_fd = get_fd(saved, saved->broker.presence);
    broker->writable_presence_fd = get_fd(saved, saved->broker.writable_presence);
    broker->presence =
        memory_map(broker->writable_presence_fd, 0, PRESENCE_SIZE, PROT_READ | PROT_WRITE);
    return broker->presence ? 0 : -errno;
}

static int restore_device(Broker *broker, const Saved *record) {
    const SavedDevice *saved = &record->device;
    BrokerContext model = {.id = saved->context,
                           .is_linked = saved->is_linked,
                           .owner = user_get(broker, saved->uid),
                           .mode = saved->mode};
    memcpy(model.name, saved->name, sizeof model.name);
    if (!model.owner || !context_add(broker, &model))
        return -ENOMEM;
    model.owner->used[QUOTA_DEVICES]++;
    return 0;
}

static void restore_ring(Ring *ring, const SavedRing *saved) {
    ring->segment = saved->segment;
    ring->at = saved->at;
    ring->passed = saved->passed;
    ring->segment_entered = saved->segment_entered;
    ring->needs_trim = saved->needs_trim;
}

static int restore_link(Proc *proc, const SavedProc *saved) {
    proc->context = context_table_find(proc->broker->contexts, saved->context);
    if (!control_version_is_served(saved->version) || !proc->context)
        return -EPROTO;
    proc->context->opens++;
    Link *link = &proc->link;
    const int r = link_init(link, fd_take(&proc->socket), proc->memory_fd, proc->presence_fd,
                            LINK_BROKER_SEGMENT, true);
    if (r < 0)
        return r;
    restore_ring(&link->in, &saved->in);
    restore_ring(&link->out, &saved->out);
    link->doorbells_sent = saved->doorbells_sent;
    link->doorbells_drained = saved->doorbells_drained;
    link->rung_for = saved->rung_for;
    return proc->flags & PEER_EXITED ? 0 : inbox_add(&proc->broker->inbox, link);
}

/* What is restored is charged to its user whatever the limits are now, so that nothing is lost. */
static int restore_proc(Broker *broker, const Saved *record) {
    const SavedProc *saved = &record->proc;
    User *user = user_get(broker, saved->opener_uid);
    Proc *proc = user ? proc_allocate(user, saved->id, get_fd(record, saved->socket)) : NULL;
    if (!proc || !proc_table_add(&broker->procs, proc)) {
        free(proc);
        return -ENOMEM;
    }
    list_append(&user->procs, &proc->in_user);
    user->used[QUOTA_OPENS]++;
    user->used[QUOTA_HANDOVERS] += saved->handovers;
    proc->handovers = saved->handovers;
    proc->pidfd = get_fd(record, saved->pidfd);
    proc->presence_fd = get_fd(record, saved->presence);
    proc->memory_fd = get_fd(record, saved->memory);
    proc->version = saved->version;
    proc->key = saved->key;
    proc->rejoins = saved->rejoins;
    proc->is_unclaimed = saved->is_unclaimed;
    proc->pid = saved->pid;
    proc->uid = saved->uid;
    proc->flags = saved->flags;
    proc->doorbells_at_handover = saved->doorbells_at_handover;
    proc->overdue_queries = saved->overdue_queries;
    proc->has_said_hello = saved->has_said_hello;
    proc->is_intercepted = saved->is_intercepted;
    proc->has_proved_root = saved->has_proved_root;
    proc->got_call_frozen = saved->got_call_frozen;
    proc->got_oneway_frozen = saved->got_oneway_frozen;
    proc->misses_states = saved->misses_states;
    proc->traced_by = saved->traced_by;
    memcpy(proc->label, saved->label, sizeof proc->label);

    int r = saved->is_tracer ? tracer_restore(proc, saved->tracer_slot, saved->traced_context)
                             : proc_watch_socket(proc);
    if (r == 0 && proc->pidfd >= 0)
        r = broker_watch(broker, proc->pidfd, EPOLLIN, SOURCE_PIDFD, proc->id);
    return r == 0 && proc->memory_fd >= 0 ? restore_link(proc, saved) : r;
}

static int restore_node(Broker *broker, const Saved *record) {
    const SavedNode *saved = &record->node;
    BrokerNode *node = malloc(sizeof *node);
    if (node)
        *node = (BrokerNode){.id = saved->id, .flags = (uint32_t)saved->flags};
    if (!node || !node_table_add(&broker->nodes, node)) {
        free(node);
        return -ENOMEM;
    }
    list_init(&node->refs);
    list_init(&node->in_owner);
    if (node->flags & OBJECT_DEAD)
        return 0;
    node->owner = proc_table_find(broker->procs, node->id.proc);
    if (!node->owner)
        return -EBADMSG;
    list_append(&node->owner->nodes, &node->in_owner);
    node->owner->user->used[QUOTA_NODES]++;
    return 0;
}

static int restore_ref(Broker *broker, const Saved *record) {
    const SavedRef *saved = &record->ref;
    BrokerNode *node = node_table_find(broker->nodes, saved->node);
    Proc *holder = proc_table_find(broker->procs, saved->holder);
    if (!node || !holder)
        return -EBADMSG;
    Granter *granter = saved->has_granter ? granter_get(holder->user, saved->granter_uid) : NULL;
    BrokerRef *ref = granter || !saved->has_granter ? malloc(sizeof *ref) : NULL;
    if (ref)
        *ref = (BrokerRef){.id = node->id,
                           .node = node,
                           .holder = holder,
                           .granter = granter,
                           .grants = saved->grants,
                           .strong_grants = saved->strong_grants};
    if (!ref || !ref_table_add(&holder->refs, ref)) {
        free(ref);
        return -ENOMEM;
    }
    list_append(&node->refs, &ref->in_node);
    node->strong_holders += ref->strong_grants > 0;
    holder->user->used[QUOTA_REFS]++;
    if (granter)
        granter->refs++;
    return 0;
}

/* If the node's user has changed, the role that the old one had goes to the new one. */
static int restore_manager(Broker *broker, const Saved *record) {
    const SavedManager *saved = &record->manager;
    BrokerContext *context = context_table_find(broker->contexts, saved->context);
    if (!context)
        return -EPROTO;
    context->manager = (ContextManager){
        .node = node_table_find(broker->nodes, saved->node),
        .reserved_until = saved->reserved_until,
        .uid_is_bound = true,
        .uid = !context->owner && saved->uid == broker->former_uid ? broker->uid : saved->uid};
    return 0;
}

static int restore_pair(Broker *broker, const Saved *record) {
    Proc *asker = proc_table_find(broker->procs, record->pair.asker);
    Proc *owner = proc_table_find(broker->procs, record->pair.owner);
    if (!asker || !owner)
        return -EBADMSG;
    LinkedPair *pair = pair_add(asker, owner);
    if (!pair)
        return -ENOMEM;
    pair->link = record->pair.link;
    asker->user->used[QUOTA_LINKS]++;
    return 0;
}

static int restore_query(Broker *broker, const Saved *record) {
    const SavedQuery *saved = &record->query;
    const WireBytes tail = record->tail;
    Proc *asker = proc_table_find(broker->procs, saved->asker);
    if (!asker || saved->awaited_size > tail.size)
        return -EBADMSG;
    Query *query = malloc(sizeof *query);
    if (!query)
        return -ENOMEM;
    *query = (Query){.asker = asker,
                     .event = saved->event,
                     .deadline = saved->deadline,
                     .answer = saved->answer};
    asker->own_queries++;
    list_append(&broker->queries, &query->in_broker);
    return buffer_append(&query->awaited, tail.data, saved->awaited_size)
               ?: buffer_append(&query->reports, tail.data + saved->awaited_size,
                                tail.size - saved->awaited_size);
}

static int restore_unread_connection(Broker *broker, const Saved *record) {
    const SavedUnreadConnection *saved = &record->unread_connection;
    User *user = user_get(broker, saved->uid);
    if (!user)
        return -ENOMEM;
    user->used[QUOTA_OPENS]++;
    user->used[QUOTA_HANDOVERS] += saved->handovers;
    const UnreadConnection connection = {.id = saved->id,
                                         .user = user,
                                         .socket = get_fd(record, saved->socket),
                                         .handovers = saved->handovers};
    return unread_connection_add(broker, &connection) ? 0 : -ENOMEM;
}

static int restore_failure(Broker *broker, const Saved *record) {
    const SavedFailure *saved = &record->failure;
    broker->failures[saved->number % FAILURE_LOG_SIZE] = (LoggedFailure){
        .stamp = saved->stamp, .pid = saved->pid, .uid = saved->uid, .row = saved->row};
    broker->failure_count = saved->number + 1;
    return 0;
}

/* These come last, and so overwrite whatever restoring the objects has counted. */
static int restore_count(Broker *broker, const Saved *record) {
    const SavedCount *saved = &record->count;
    if (saved->kind >= KIND_COUNT)
        return saved->made == saved->freed ? 0 : -EPROTO;
    broker->counts.made[saved->kind] = saved->made;
    broker->counts.freed[saved->kind] = saved->freed;
    broker->closed_endpoints.made[saved->kind] = saved->made_by_closed;
    broker->closed_endpoints.freed[saved->kind] = saved->freed_by_closed;
    return 0;
}

static const struct {
    size_t size;
    int (*restore)(Broker *broker, const Saved *record);
} kinds[SAVED_KIND_COUNT] = {
    [SAVED_BROKER] = {sizeof(SavedBroker), restore_broker},
    [SAVED_DEVICE] = {sizeof(SavedDevice), restore_device},
    [SAVED_PROC] = {sizeof(SavedProc), restore_proc},
    [SAVED_NODE] = {sizeof(SavedNode), restore_node},
    [SAVED_REF] = {sizeof(SavedRef), restore_ref},
    [SAVED_MANAGER] = {sizeof(SavedManager), restore_manager},
    [SAVED_PAIR] = {sizeof(SavedPair), restore_pair},
    [SAVED_QUERY] = {sizeof(SavedQuery), restore_query},
    [SAVED_UNREAD_CONNECTION] = {sizeof(SavedUnreadConnection), restore_unread_connection},
    [SAVED_FAILURE] = {sizeof(SavedFailure), restore_failure},
    [SAVED_COUNT] = {sizeof(SavedCount), restore_count},
};

static int restore_record(Broker *broker, const Snapshot *snapshot, const SavedHeader *header,
                          const uint8_t *bytes) {
    if (header->kind >= SAVED_KIND_COUNT)
        return -EPROTO;
    const size_t known = MIN(header->size, kinds[header->kind].size);
    for (size_t i = known; i < header->size; i++)
        if (bytes[i] != 0)
            return -EPROTO;
    Saved record;
    memset(&record, 0, sizeof record);
    memcpy(&record, bytes, known);
    record.tail = (WireBytes){bytes + header->size, header->tail_size};
    record.snapshot = snapshot;
    return kinds[header->kind].restore(broker, &record);
}

int snapshot_restore(Broker *broker, const Snapshot *snapshot) {
    const Buffer *records = &snapshot->records;
    for (size_t at = 0; at < records->size;) {
        SavedHeader header;
        if (records->size - at < sizeof header)
            return -EBADMSG;
        memcpy(&header, records->data + at, sizeof header);
        at += sizeof header;
        if (header.size > records->size - at || header.tail_size > records->size - at - header.size)
            return -EBADMSG;
        const int r = restore_record(broker, snapshot, &header, records->data + at);
        if (r < 0)
            return r;
        at += header.size + header.tail_size;
    }
    TABLE_FOR_EACH (user, broker->users, User, by_uid)
        proc_recount_user(user);
    broker_plan_housekeeping(broker);
    return 0;
}
