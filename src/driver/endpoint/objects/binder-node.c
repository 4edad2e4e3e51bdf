#include "driver/endpoint/objects/binder-node.h"
#include <errno.h>

struct Holder {
    uint64_t serial;
    UT_hash_handle by_serial;
    BinderNode *node;
    List in_node;
    PeerProcess *peer;
    bool strong;
    bool keeps_names;
};

TABLE_DEFINE(holder_table, Holder, serial, by_serial)

int node_get(ObjectTables *tables, const struct flat_binder_object *object, BinderNode **result) {
    *result = node_by_pointer_find(tables->nodes_by_pointer, object->binder);
    if (*result)
        return (*result)->cookie == object->cookie && !(*result)->retired ? 0 : -EINVAL;

    BinderNode *node = counted_new(tables->counts, KIND_NODE, sizeof *node);
    if (!node)
        return -ENOMEM;
    *node = (BinderNode){
        .tables = tables,
        .pointer = object->binder,
        .serial = ++tables->broker->last_serial,
        .cookie = object->cookie,
        .flags = object->flags,
    };
    work_init(&node->work, WORK_NODE);
    list_init(&node->oneway_queue);
    list_init(&node->held_by);
    if (node_by_pointer_add(&tables->nodes_by_pointer, node)) {
        *result = node;
        if (node_by_serial_add(&tables->nodes_by_serial, node))
            return 0;
        node_by_pointer_remove(&tables->nodes_by_pointer, node);
    }
    counted_free(tables->counts, KIND_NODE, node);
    return -ENOMEM;
}

static void node_free(BinderNode *node) {
    ObjectTables *tables = node->tables;
    list_unlink(&node->work.entry);
    node_by_pointer_remove(&tables->nodes_by_pointer, node);
    node_by_serial_remove(&tables->nodes_by_serial, node);
    counted_free(tables->counts, KIND_NODE, node);
}

void node_free_all(ObjectTables *tables) {
    TABLE_FOR_EACH (node, tables->nodes_by_serial, BinderNode, by_serial)
        node_free(node);
}

static bool is_strongly_held(const BinderNode *node) {
    return node->strong_holders > 0 || node->local_strong > 0;
}

static bool is_held(const BinderNode *node) {
    return node->holders > 0 || node->local_weak > 0 || is_strongly_held(node);
}

static bool has_news(const BinderNode *node) {
    return node->told_strong != is_strongly_held(node) || node->told_weak != is_held(node);
}

static void settle(BinderNode *node, bool queues) {
    if (node->in_transit > 0)
        return;
    if (!is_held(node) && !node->told_weak)
        node_free(node);
    else if (queues && !node->retired && !work_is_queued(&node->work))
        process_queue(node->tables->threads, &node->work);
}

/*
 * A node that only buffers still hold takes its place in the queue already, as in the kernel. If
 * they are freed before that is read, BR_RELEASE comes ahead of what was queued since.
 */
void node_settle(BinderNode *node) {
    settle(node, has_news(node) || (node->told_weak && node->holders + node->local_weak == 0));
}

void node_hold(BinderNode *node, bool strong) {
    ++*(strong ? &node->local_strong : &node->local_weak);
}

void node_release(BinderNode *node, bool strong) {
    --*(strong ? &node->local_strong : &node->local_weak);
    node_settle(node);
}

void node_end_call(BinderNode *node) {
    node->pending_calls--;
    if (--node->local_strong == 0)
        node_settle(node);
}

void node_announce(BinderNode *node, Thread *thread, bool strong) {
    if (node->retired)
        return;
    /* As in the kernel, only a new strong holder moves a notice that is already queued. */
    const bool moves = strong && node->gained_holder;
    node->gained_holder &= !strong;
    if ((strong ? !node->told_strong : !node->told_weak) &&
        (moves || !work_is_queued(&node->work))) {
        list_unlink(&node->work.entry);
        thread_queue_quietly(thread, &node->work);
    }
}

size_t node_take_notices(BinderNode *node, uint32_t commands[NODE_MAX_NOTICES]) {
    /* The thread that is sending it must be the one to hear of that, and will settle it. */
    if (node->in_transit > 0)
        return 0;
    const bool strong = is_strongly_held(node);
    const bool weak = is_held(node);
    size_t count = 0;
    if (weak && !node->told_weak) {
        commands[count++] = BR_INCREFS;
        node->weak_unconfirmed = true;
        node->local_weak++;
    }
    if (strong && !node->told_strong) {
        commands[count++] = BR_ACQUIRE;
        node->strong_unconfirmed = true;
        node->local_strong++;
    }
    if (!strong && node->told_strong)
        commands[count++] = BR_RELEASE;
    if (!weak && node->told_weak)
        commands[count++] = BR_DECREFS;
    node->told_strong = strong;
    node->told_weak = weak;
    settle(node, false);
    return count;
}

void node_confirm(ObjectTables *tables, const struct binder_ptr_cookie *which, bool strong) {
    BinderNode *node = node_by_pointer_find(tables->nodes_by_pointer, which->ptr);
    if (!node || node->cookie != which->cookie)
        return;
    bool *unconfirmed = strong ? &node->strong_unconfirmed : &node->weak_unconfirmed;
    if (*unconfirmed) {
        *unconfirmed = false;
        node_release(node, strong);
    }
}

static Holder *holder_new(PeerProcess *peer, BinderNode *node, bool keeps_names) {
    ObjectCounts *counts = peer->peers->counts;
    Holder *holder = counted_new(counts, KIND_HOLDER, sizeof *holder);
    if (!holder)
        return NULL;
    *holder =
        (Holder){.serial = node->serial, .node = node, .peer = peer, .keeps_names = keeps_names};
    if (!holder_table_add(&peer->holders, holder)) {
        counted_free(counts, KIND_HOLDER, holder);
        return NULL;
    }
    peer_pin(peer);
    list_append(&node->held_by, &holder->in_node);
    node->holders++;
    return holder;
}

static void set_kept(BinderNode *node, bool is_kept) {
    node->local_strong += is_kept - node->is_kept;
    node->is_kept = is_kept;
}

/* A manager's successor may be reported before that manager's death is. */
static void follow_manager(Holder *holder, Holding holding, bool has_died) {
    BinderNode *node = holder->node;
    node->naming_holders += (holding == HOLDING_STRONG) - holder->strong;
    if (node->naming_holders > 0)
        set_kept(node, false);
    else if (has_died && holder->strong && !node->retired)
        set_kept(node, true);
}

/* The caller pins the peer. */
static void holder_set(PeerProcess *peer, Holder *holder, Holding holding, bool has_died) {
    BinderNode *node = holder->node;
    if (holder->keeps_names)
        follow_manager(holder, holding, has_died);
    node->gained_holder |= node->in_transit > 0 && holding == HOLDING_STRONG && !holder->strong;
    node->strong_holders += (holding == HOLDING_STRONG) - holder->strong;
    holder->strong = holding == HOLDING_STRONG;
    if (holding == HOLDING_NONE) {
        node->holders--;
        list_unlink(&holder->in_node);
        holder_table_remove(&peer->holders, holder);
        counted_free(peer->peers->counts, KIND_HOLDER, holder);
        peer->pins--;
    }
    node_settle(node);
}

void node_retire(BinderNode *node) {
    list_unlink(&node->work.entry);
    node_hold(node, false);
    set_kept(node, false);
    node->local_strong -= node->strong_unconfirmed;
    node->local_weak -= node->weak_unconfirmed;
    node->strong_unconfirmed = node->weak_unconfirmed = false;
    node->told_strong = node->told_weak = false;
    node->retired = true;
}

void node_finish_retiring(BinderNode *node) {
    LIST_FOR_EACH (holder, &node->held_by, Holder, in_node) {
        PeerProcess *peer = peer_pin(holder->peer);
        holder_set(peer, holder, HOLDING_NONE, false);
        peer_unpin(peer);
    }
    node_release(node, false);
}

void node_set_holding(ObjectTables *tables, const HolderEvent *event) {
    BinderNode *node = node_by_serial_find(tables->nodes_by_serial, event->serial);
    const bool keeps_names = event->flags & HOLDER_KEEPS_NAMES;
    /* A manager has recovered a node that was retired while nobody held it. */
    if (keeps_names && event->holding == HOLDING_STRONG && (!node || node->retired))
        broker_notify(tables->broker, REQUEST_RETIRE, (Request){0}, &event->serial,
                      sizeof event->serial);
    PeerProcess *peer = node ? peer_get(tables->peers, event->holder) : NULL;
    if (!peer)
        return;
    Holder *holder = holder_table_find(peer->holders, event->serial);
    if (!holder)
        holder = holder_new(peer, node, keeps_names);
    if (holder)
        holder_set(peer, holder, (Holding)event->holding, event->flags & HOLDER_HAS_DIED);
    peer_unpin(peer);
}

BinderNode *node_find_callable(ObjectTables *tables, const PeerProcess *peer, uint64_t serial) {
    BinderNode *manager = tables->own_manager;
    if (manager && manager->serial == serial)
        return manager;
    const Holder *holder = holder_table_find(peer->holders, serial);
    return holder && holder->strong && !holder->node->retired ? holder->node : NULL;
}

void node_forget_holder(PeerProcess *peer) {
    TABLE_FOR_EACH (holder, peer->holders, Holder, by_serial)
        holder_set(peer, holder, HOLDING_NONE, true);
}
