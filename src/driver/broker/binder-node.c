#include "driver/broker/binder-node.h"
#include "driver/broker/context.h"
#include <errno.h>

/* How long calls to handle 0 wait for a servicemanager's successor. */
static const uint64_t succession_limit = 10 * NS_PER_SECOND;

static int node_new(BrokerNode **result, Proc *owner, uint64_t serial, uint32_t flags) {
    Broker *broker = owner->broker;
    if (!user_charge(owner->user, QUOTA_NODES))
        return -ENOMEM;
    BrokerNode *node = counted_new(&broker->counts, KIND_NODE, sizeof *node);
    if (node) {
        *node = (BrokerNode){.id = {owner->id, serial}, .owner = owner};
        node->flags = flags & (OBJECT_ACCEPTS_FDS | OBJECT_MAP_MASK);
        list_init(&node->refs);
    }
    if (!node || !node_table_add(&broker->nodes, node)) {
        counted_free(&broker->counts, KIND_NODE, node);
        user_refund(owner->user, QUOTA_NODES);
        return -ENOMEM;
    }
    list_append(&owner->nodes, &node->in_owner);
    *result = node;
    return 0;
}

void node_reserve_manager(const Proc *ending) {
    ContextManager *manager = &ending->context->manager;
    if (manager->node && manager->node->owner == ending)
        manager->reserved_until =
            ending->flags & PEER_KEEPS_NAMES ? clock_now() + succession_limit : 0;
}

/* A dead node is charged to nobody: its holders' references pay for it. */
static void node_detach_owner(BrokerNode *node) {
    Proc *owner = node->owner;
    if (!owner)
        return;
    ContextManager *manager = &owner->context->manager;
    if (manager->node == node) {
        node_reserve_manager(owner);
        manager->node = NULL;
    }
    list_unlink(&node->in_owner);
    user_refund(owner->user, QUOTA_NODES);
    node->owner = NULL;
    node->flags = (node->flags & ~(uint32_t)OBJECT_MANAGER) | OBJECT_DEAD;
}

static void node_settle(Broker *broker, BrokerNode *node) {
    if (!list_is_empty(&node->refs) || (node->flags & OBJECT_MANAGER))
        return;
    node_detach_owner(node);
    node_table_remove(&broker->nodes, node);
    counted_free(&broker->counts, KIND_NODE, node);
}

/* How the node looks to a holder. */
static Object node_describe(const BrokerNode *node) {
    const bool frozen = node->owner && (node->owner->flags & PEER_FROZEN);
    return (Object){.node = node->id, .flags = node->flags | (frozen ? OBJECT_FROZEN : 0)};
}

static Holding ref_holding(const BrokerRef *ref) {
    if (ref->strong_grants > 0)
        return HOLDING_STRONG;
    return ref->grants > 0 ? HOLDING_WEAK : HOLDING_NONE;
}

static void tell_owner(const BrokerRef *ref, Holding holding, Urgency urgency) {
    const uint32_t state = ref->holder->flags;
    const HolderEvent event = {
        .serial = ref->id.serial,
        .holder = ref->holder->id,
        .holding = holding,
        .flags = (state & PEER_KEEPS_NAMES ? HOLDER_KEEPS_NAMES : 0) |
                 (state & PEER_DEAD ? HOLDER_HAS_DIED : 0),
    };
    if (ref->node->owner)
        proc_send(ref->node->owner, EVENT_HOLDER, urgency, &event, sizeof event, NULL, 0);
}

/* Finds or makes a reference; a new one has no grants yet. */
static int ref_get(BrokerRef **result, Proc *holder, BrokerNode *node, const Proc *sender) {
    ObjectCounts *counts = &holder->broker->counts;
    *result = ref_table_find(holder->refs, node->id);
    if (*result)
        return 0;
    const bool is_stranger = sender->user != holder->user && !proc_is_trusted(sender);
    Granter *granter = NULL;
    if (!user_charge_ref(holder->user, is_stranger ? sender->user : NULL, &granter))
        return -ENOMEM;
    BrokerRef *ref = counted_new(counts, KIND_REF, sizeof *ref);
    if (ref)
        *ref = (BrokerRef){.id = node->id, .node = node, .holder = holder, .granter = granter};
    if (!ref || !ref_table_add(&holder->refs, ref)) {
        counted_free(counts, KIND_REF, ref);
        user_refund_ref(holder->user, granter);
        return -ENOMEM;
    }
    list_append(&node->refs, &ref->in_node);
    *result = ref;
    return 0;
}

/* The one place where grants change. It frees the reference, and maybe the node, at zero. */
static void ref_set(BrokerRef *ref, uint64_t grants, uint64_t strong_grants) {
    BrokerNode *node = ref->node;
    Proc *holder = ref->holder;
    const Holding before = ref_holding(ref);
    ref->grants = grants;
    ref->strong_grants = strong_grants;
    const Holding after = ref_holding(ref);

    node->strong_holders += (after == HOLDING_STRONG) - (before == HOLDING_STRONG);
    if (after == HOLDING_NONE)
        list_unlink(&ref->in_node);
    if (after != before) {
        /* The owner has something to do only when the last holder of a sort has gone. */
        const bool last = after < before && node->strong_holders == 0;
        tell_owner(ref, after, last && !(node->flags & OBJECT_MANAGER) ? WAKE_NOW : WAKE_LATER);
    }
    if (after == HOLDING_NONE) {
        ref_table_remove(&holder->refs, ref);
        user_refund_ref(holder->user, ref->granter);
        counted_free(&holder->broker->counts, KIND_REF, ref);
        node_settle(holder->broker, node);
    }
}

static int find_sent_node(BrokerNode **node, Proc *sender, const Object *object) {
    const BrokerRef *ref = ref_table_find(sender->refs, object->node);
    if (ref) {
        *node = ref->node;
        return ref->strong_grants > 0 || !(object->flags & OBJECT_STRONG) ? 0 : -EINVAL;
    }
    if (object->node.proc != sender->id)
        return -EINVAL;
    *node = node_table_find(sender->broker->nodes, object->node);
    return *node ? 0 : node_new(node, sender, object->node.serial, object->flags);
}

/* Makes all that can fail, and rewrites the object for the receiver. */
static int prepare(Proc *sender, Proc *receiver, Object *object) {
    BrokerNode *node = NULL;
    BrokerRef *ref = NULL;
    int r = find_sent_node(&node, sender, object);
    if (r < 0)
        return r;
    if (node->owner && node->owner != sender && proc_is_congested(node->owner))
        return -ENOSPC;
    if (node->owner != receiver)
        r = ref_get(&ref, receiver, node, sender);
    if (r < 0) {
        node_settle(sender->broker, node);
        return r;
    }
    const uint32_t strong = object->flags & OBJECT_STRONG;
    *object = node_describe(node);
    object->flags |= strong;
    return 0;
}

static void deliver(Proc *receiver, Ticket ticket, const Object *objects, size_t count) {
    for (size_t i = 0; i < count; i++) {
        BrokerRef *ref = ref_table_find(receiver->refs, objects[i].node);
        if (ref)
            ref_set(ref, ref->grants + 1,
                    ref->strong_grants + !!(objects[i].flags & OBJECT_STRONG));
    }
    proc_send(receiver, EVENT_DELIVERY, WAKE_LATER, &ticket, sizeof ticket, objects,
              count * sizeof *objects);
}

int node_translate(Proc *sender, Proc *receiver, uint64_t ticket, Object *objects, size_t count) {
    if (proc_is_congested(receiver))
        return -ENOSPC;
    for (size_t done = 0; done < count; done++) {
        const int r = prepare(sender, receiver, &objects[done]);
        if (r == 0)
            continue;
        while (done-- > 0) {
            BrokerRef *ref = ref_table_find(receiver->refs, objects[done].node);
            if (ref && ref->grants == 0)
                ref_set(ref, 0, 0);
        }
        return r;
    }
    deliver(receiver, (Ticket){sender->id, ticket}, objects, count);
    return 0;
}

/* One grant that comes from the broker itself. */
static int grant(Proc *holder, BrokerNode *node, bool strong, uint64_t ticket) {
    BrokerRef *ref = NULL;
    const int r = ref_get(&ref, holder, node, holder);
    if (r < 0)
        return r;
    Object object = node_describe(node);
    object.flags |= strong ? OBJECT_STRONG : 0;
    deliver(holder, (Ticket){0, ticket}, &object, 1);
    return 0;
}

const BrokerNode *node_running_manager(const ContextManager *manager) {
    return manager->node && !(manager->node->owner->flags & PEER_EXITED) ? manager->node : NULL;
}

bool node_manager_has_successor(const ContextManager *manager) {
    const BrokerNode *node = node_running_manager(manager);
    return node ? node->owner->flags & PEER_KEEPS_NAMES : clock_now() < manager->reserved_until;
}

int node_acquire_manager(Proc *holder, bool strong, uint64_t ticket) {
    BrokerNode *node = holder->context->manager.node;
    if (!node)
        return -ENOENT;
    if (node->owner == holder)
        return -EINVAL;
    return proc_is_congested(node->owner) ? -ENOSPC : grant(holder, node, strong, ticket);
}

int node_recover(Proc *holder, Proc *owner, uint64_t serial, uint32_t flags, uint64_t ticket) {
    BrokerNode *node = node_table_find(owner->broker->nodes, (NodeId){owner->id, serial});
    int r = node ? 0 : node_new(&node, owner, serial, flags);
    if (r < 0)
        return r;
    r = grant(holder, node, true, ticket);
    if (r < 0)
        node_settle(owner->broker, node);
    return r;
}

int node_release(Proc *holder, NodeId id, uint64_t grants, uint64_t strong_grants) {
    BrokerRef *ref = ref_table_find(holder->refs, id);
    if (!ref || grants > ref->grants || strong_grants > ref->strong_grants ||
        ref->strong_grants - strong_grants > ref->grants - grants)
        return -EBADMSG;
    ref_set(ref, ref->grants - grants, ref->strong_grants - strong_grants);
    return 0;
}

int node_set_manager(Proc *proc, uint64_t serial, uint32_t flags) {
    ContextManager *manager = &proc->context->manager;
    if (manager->node || (node_manager_has_successor(manager) && !(proc->flags & PEER_KEEPS_NAMES)))
        return -EBUSY;
    if (manager->uid_is_bound && manager->uid != proc->uid)
        return -EPERM;
    BrokerNode *node = node_table_find(proc->broker->nodes, (NodeId){proc->id, serial});
    const int r = node ? 0 : node_new(&node, proc, serial, flags);
    if (r < 0)
        return r;
    if (!node->owner)
        return -EINVAL;
    node->flags |= OBJECT_MANAGER;
    *manager = (ContextManager){.node = node, .uid_is_bound = true, .uid = proc->uid};
    return 0;
}

static void note_retirement(List *to_notify, Proc *holder, uint64_t serial) {
    if (buffer_append(&holder->retired, &serial, sizeof serial) < 0)
        proc_drop(holder, "there is no memory for its death notices");
    else if (!list_is_linked(&holder->in_to_notify))
        list_append(to_notify, &holder->in_to_notify);
}

void node_retire(Proc *owner, const uint64_t *serials, size_t count) {
    List to_notify;
    list_init(&to_notify);
    for (size_t i = 0; i < count; i++) {
        BrokerNode *node = node_table_find(owner->broker->nodes, (NodeId){owner->id, serials[i]});
        if (!node || !node->owner || (node->flags & OBJECT_MANAGER))
            continue;
        node_detach_owner(node);
        LIST_FOR_EACH (ref, &node->refs, BrokerRef, in_node)
            note_retirement(&to_notify, ref->holder, serials[i]);
    }
    Proc *holder;
    while ((holder = LIST_POP(&to_notify, Proc, in_to_notify))) {
        proc_send(holder, EVENT_RETIRED, WAKE_NOW, &owner->id, sizeof owner->id,
                  holder->retired.data, holder->retired.size);
        buffer_deinit(&holder->retired);
    }
}

int node_refuse_oneway(Proc *owner, uint64_t serial, bool refuse) {
    BrokerNode *node = node_table_find(owner->broker->nodes, (NodeId){owner->id, serial});
    if (!node || refuse == !!(node->flags & OBJECT_REFUSES_ONEWAY))
        return 0;
    node->flags ^= OBJECT_REFUSES_ONEWAY;
    const Object object = node_describe(node);
    LIST_FOR_EACH (ref, &node->refs, BrokerRef, in_node)
        proc_send(ref->holder, EVENT_NODE, WAKE_LATER, &object, sizeof object, NULL, 0);
    return 0;
}

void node_free_all(Proc *proc) {
    TABLE_FOR_EACH (ref, proc->refs, BrokerRef, by_id)
        ref_set(ref, 0, 0);
    LIST_FOR_EACH (node, &proc->nodes, BrokerNode, in_owner) {
        node_detach_owner(node);
        node_settle(proc->broker, node);
    }
}
