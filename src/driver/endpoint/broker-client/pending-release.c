#include "driver/endpoint/broker-client/pending-release.h"
#include "base/table.h"

struct PendingRelease {
    NodeId node;
    UT_hash_handle by_node;
    uint64_t grants;
    uint64_t strong_grants;
};

TABLE_DEFINE(pending_release_table, PendingRelease, node, by_node)

static void release(BrokerClient *broker, NodeId node, uint64_t grants, uint64_t strong_grants) {
    broker_notify(broker, REQUEST_RELEASE, (Request){.node = node, .a = grants, .b = strong_grants},
                  NULL, 0);
}

static PendingRelease *pending_release_new(BrokerClient *broker, NodeId node) {
    PendingRelease *pending = malloc(sizeof *pending);
    if (!pending)
        return NULL;
    *pending = (PendingRelease){.node = node};
    if (pending_release_table_add(&broker->pending_releases, pending))
        return pending;
    free(pending);
    return NULL;
}

static void pending_release_free(BrokerClient *broker, PendingRelease *pending) {
    pending_release_table_remove(&broker->pending_releases, pending);
    free(pending);
}

void pending_release_add(BrokerClient *broker, NodeId node, uint64_t grants,
                         uint64_t strong_grants) {
    if (broker->closing || node.proc == FORMER_PROC)
        return;
    PendingRelease *pending = pending_release_table_find(broker->pending_releases, node);
    if (!pending && broker_is_backed_up(broker))
        pending = pending_release_new(broker, node);
    if (!pending) {
        release(broker, node, grants, strong_grants);
        return;
    }
    pending->grants += grants;
    pending->strong_grants += strong_grants;
    wait_plan_housekeeping(broker->waits);
}

void pending_release_flush(BrokerClient *broker) {
    TABLE_FOR_EACH (pending, broker->pending_releases, PendingRelease, by_node) {
        if (broker_is_backed_up(broker)) {
            wait_plan_housekeeping(broker->waits);
            return;
        }
        release(broker, pending->node, pending->grants, pending->strong_grants);
        pending_release_free(broker, pending);
    }
}

void pending_release_free_all(BrokerClient *broker) {
    TABLE_FOR_EACH (pending, broker->pending_releases, PendingRelease, by_node)
        pending_release_free(broker, pending);
}
