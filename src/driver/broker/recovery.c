#include "driver/broker/recovery.h"
#include "driver/broker/binder-node.h"
#include <errno.h>

static const uint64_t rejoin_span = NS_PER_SECOND;

static void describe(const Proc *owner, uint64_t serial, uint32_t flags, Answer *answer) {
    answer->node = (NodeId){owner->key, serial};
    answer->a = flags & (OBJECT_ACCEPTS_FDS | OBJECT_MAP_MASK);
    answer->b = owner->rejoins;
    answer->report.pid = owner->pid;
}

int recovery_identify(const Proc *manager, NodeId id, Answer *answer) {
    if (!(manager->flags & PEER_KEEPS_NAMES))
        return -EPERM;
    const BrokerRef *ref = ref_table_find(manager->refs, id);
    if (!ref || ref->strong_grants == 0)
        return -EINVAL;
    if (!ref->node->owner)
        return -EPIPE;
    ref->node->owner->is_unclaimed = false; /* it registers again by itself */
    describe(ref->node->owner, id.serial, ref->node->flags, answer);
    return 0;
}

int recovery_recover(Proc *manager, const Request *request, Answer *answer) {
    if (!(manager->flags & PEER_KEEPS_NAMES))
        return -EPERM;
    TABLE_FOR_EACH (owner, manager->broker->procs, Proc, by_id) {
        if (owner->key == 0 || owner->key != request->node.proc || owner == manager ||
            owner->context != manager->context)
            continue;
        owner->is_unclaimed = false;
        describe(owner, request->node.serial, (uint32_t)request->a, answer);
        return node_recover(manager, owner, request->node.serial, (uint32_t)request->a, request->b);
    }
    return clock_now() - manager->broker->started_at < rejoin_span ? -EAGAIN : -ENOENT;
}

int recovery_find_unclaimed(const Proc *manager, uint64_t index, Answer *answer) {
    if (!(manager->flags & PEER_KEEPS_NAMES))
        return -EPERM;
    TABLE_FOR_EACH (proc, manager->broker->procs, Proc, by_id) {
        if (proc->is_unclaimed && proc->context == manager->context && index-- == 0) {
            answer->a = proc->uid;
            answer->report.pid = proc->pid;
            return 0;
        }
    }
    return -ENOENT;
}
