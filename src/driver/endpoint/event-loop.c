#include "driver/endpoint/event-loop.h"
#include "base/clock.h"
#include "driver/endpoint/calls/thread-exit.h"
#include "driver/endpoint/endpoint-state.h"
#include "driver/endpoint/ioctl-write-read.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/objects/node-retirement.h"
#include <errno.h>

VirtualThread *virtual_thread_new(Endpoint *endpoint, void *owner) {
    endpoint_lock(endpoint);
    VirtualThread *thread = thread_new(&endpoint->threads, 0);
    if (thread)
        thread->owner = owner;
    endpoint_unlock(endpoint);
    return thread;
}

void virtual_thread_free(VirtualThread *thread) {
    Endpoint *endpoint = endpoint_of(thread);
    endpoint_lock(endpoint);
    thread_exit(&endpoint->calls, thread);
    endpoint_unlock(endpoint);
}

void *virtual_thread_owner(const VirtualThread *thread) {
    return thread->owner;
}

int virtual_thread_write_read(VirtualThread *thread, struct binder_write_read *exchange) {
    Endpoint *endpoint = endpoint_of(thread);
    endpoint_lock(endpoint);
    const bool was_waiting = thread->waiting || list_is_linked(&thread->in_waiting);
    thread_stop_waiting(thread);
    const int r = exchange_run(thread, exchange, false);
    if (exchange->read_size > 0 ? r == -EAGAIN : was_waiting) {
        thread_start_waiting(thread, NULL, thread_is_available(thread));
        if (thread_has_work(thread, false))
            thread_wake(thread);
    }
    endpoint_unlock(endpoint);
    return r;
}

struct binder_extended_error virtual_thread_take_error(VirtualThread *thread) {
    endpoint_lock(endpoint_of(thread));
    const struct binder_extended_error error = thread->error;
    thread->error = (struct binder_extended_error){.command = BR_OK};
    endpoint_unlock(endpoint_of(thread));
    return error;
}

int virtual_thread_set_uid(VirtualThread *thread, uid_t uid) {
    endpoint_lock(endpoint_of(thread));
    const bool allowed = thread->threads->broker->flags & PEER_BRIDGE;
    if (allowed)
        thread->mapped_uid = uid;
    endpoint_unlock(endpoint_of(thread));
    return allowed ? 0 : -EPERM;
}

VirtualThread *endpoint_next_thread(Endpoint *endpoint) {
    endpoint_lock(endpoint);
    if (list_is_empty(&endpoint->threads.ready_virtual)) {
        /* A busy loop may never come to endpoint_sleep. */
        if (endpoint->waits.housekeeping_at != UINT64_MAX)
            wait_do_housekeeping(&endpoint->waits, clock_now_coarse());
        read_links(&endpoint->waits);
        thread_dispatch(&endpoint->threads);
    }
    VirtualThread *thread = LIST_POP(&endpoint->threads.ready_virtual, VirtualThread, in_waiting);
    endpoint_unlock(endpoint);
    return thread;
}

void endpoint_wake(Endpoint *endpoint) {
    endpoint_lock(endpoint);
    endpoint->waits.loop_is_awake = true;
    endpoint_unlock(endpoint);
}

void endpoint_notice(Endpoint *endpoint) {
    endpoint_lock(endpoint);
    wait_collect(&endpoint->waits);
    endpoint_unlock(endpoint);
}

bool endpoint_sleep(Endpoint *endpoint, uint64_t *deadline) {
    endpoint_lock(endpoint);
    if (endpoint->waits.housekeeping_at != UINT64_MAX)
        wait_do_housekeeping(&endpoint->waits, clock_now());
    endpoint->waits.loop_is_awake = false;
    wait_unlock_to_sleep(&endpoint->waits);

    endpoint_lock(endpoint);
    *deadline = MIN(*deadline, endpoint->waits.housekeeping_at);
    const bool may_sleep = list_is_empty(&endpoint->threads.ready_virtual);
    endpoint->waits.loop_is_awake = !may_sleep;
    wait_unlock_to_sleep(&endpoint->waits);
    return may_sleep;
}

int endpoint_claim_bridge(Endpoint *endpoint, const uint8_t token[BRIDGE_TOKEN_SIZE]) {
    endpoint_lock(endpoint);
    const int r = broker_request(&endpoint->broker, REQUEST_CLAIM_BRIDGE, (Request){0}, token,
                                 BRIDGE_TOKEN_SIZE, NULL);
    endpoint_unlock(endpoint);
    return r;
}

static int find_proxy(const Endpoint *endpoint, binder_uintptr_t pointer, BinderNode **node) {
    if (!(endpoint->broker.flags & PEER_BRIDGE))
        return -EPERM;
    *node = node_by_pointer_find(endpoint->tables.nodes_by_pointer, pointer);
    if (!*node)
        return -ENOENT;
    return *node == endpoint->tables.own_manager ? -EINVAL : 0;
}

int endpoint_retire_node(Endpoint *endpoint, binder_uintptr_t pointer) {
    BinderNode *node = NULL;
    endpoint_lock(endpoint);
    const int r = find_proxy(endpoint, pointer, &node);
    if (r == 0)
        retirement_add(node);
    endpoint_unlock(endpoint);
    return r;
}

uint32_t endpoint_owner_map_size(Endpoint *endpoint, uint32_t handle) {
    endpoint_lock(endpoint);
    const BinderRef *ref = ref_find(&endpoint->tables, handle);
    const uint32_t size = ref ? object_flags_get_map(ref->flags) : 0;
    endpoint_unlock(endpoint);
    return size;
}

int endpoint_refuse_oneway(Endpoint *endpoint, binder_uintptr_t pointer, bool refuse) {
    BinderNode *node = NULL;
    endpoint_lock(endpoint);
    int r = find_proxy(endpoint, pointer, &node);
    if (r == 0)
        r = broker_request(&endpoint->broker, REQUEST_REFUSE_ONEWAY,
                           (Request){.node.serial = node->serial, .a = refuse}, NULL, 0, NULL);
    endpoint_unlock(endpoint);
    return r;
}

void endpoint_watch_origin(Endpoint *endpoint, const char *const *origin) {
    endpoint_lock(endpoint);
    endpoint->calls.origin = origin;
    endpoint_unlock(endpoint);
}
