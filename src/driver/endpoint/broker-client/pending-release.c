#include "driver/endpoint/broker-client/pending-release.h"
#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/waiting/wait.h"

struct PendingRelease {
    NodeId node;
    UT_hash_handle by_node;
    uint64_t grants;
    uint64_t strong_grants;
};

TABLE_DEFINE(pending_release_table, PendingRelease, node, by_node)

static void release(Endpoint *endpoint, NodeId node, uint64_t grants, uint64_t strong_grants) {
    broker_notify(endpoint, REQUEST_RELEASE,
                  (Request){.node = node, .a = grants, .b = strong_grants}, NULL, 0);
}

static PendingRelease *pending_release_new(Endpoint *endpoint, NodeId node) {
    PendingRelease *pending = malloc(sizeof *pending);
    if (!pending)
        return NULL;
    *pending = (PendingRelease){.node = node};
    if (pending_release_table_add(&endpoint->pending_releases, pending))
        return pending;
    free(pending);
    return NULL;
}

static void pending_release_free(Endpoint *endpoint, PendingRelease *pending) {
    pending_release_table_remove(&endpoint->pending_releases, pending);
    free(pending);
}

void pending_release_add(Endpoint *endpoint, NodeId node, uint64_t grants, uint64_t strong_grants) {
    if (endpoint->closing)
        return;
    PendingRelease *pending = pending_release_table_find(endpoint->pending_releases, node);
    if (!pending && broker_is_backed_up(endpoint))
        pending = pending_release_new(endpoint, node);
    if (!pending) {
        release(endpoint, node, grants, strong_grants);
        return;
    }
    pending->grants += grants;
    pending->strong_grants += strong_grants;
    wait_plan_housekeeping(endpoint);
}

void pending_release_flush(Endpoint *endpoint) {
    TABLE_FOR_EACH (pending, endpoint->pending_releases, PendingRelease, by_node) {
        if (broker_is_backed_up(endpoint)) {
            wait_plan_housekeeping(endpoint);
            return;
        }
        release(endpoint, pending->node, pending->grants, pending->strong_grants);
        pending_release_free(endpoint, pending);
    }
}

void pending_release_free_all(Endpoint *endpoint) {
    TABLE_FOR_EACH (pending, endpoint->pending_releases, PendingRelease, by_node)
        pending_release_free(endpoint, pending);
}
