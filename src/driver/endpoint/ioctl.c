/* The ioctls, from the program's pointer to the part of the endpoint that each concerns. */
#include "base/clock.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/send.h"
#include "driver/endpoint/calls/thread-exit.h"
#include "driver/endpoint/ioctl-write-read.h"
#include "driver/endpoint/memory/address-probe.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/peers/root-proof.h"
#include "driver/endpoint/threads/poll-level.h"
#include <errno.h>

enum {
    FREEZE_RETRY_US = 2000
};

typedef union IoctlArgument {
    struct binder_version version;
    struct flat_binder_object manager;
    struct binder_node_debug_info debug;
    struct binder_node_info_for_ref node;
    struct binder_freeze_info freeze;
    struct binder_frozen_status_info frozen;
    struct binder_extended_error error;
    uint32_t number;
} IoctlArgument;

static int request_with_privilege(Endpoint *endpoint, RequestType type, Request request,
                                  Answer *answer) {
    root_prove_to_broker(&endpoint->peers);
    return broker_request(&endpoint->broker, type, request, NULL, 0, answer);
}

static int become_manager(Endpoint *endpoint, const struct flat_binder_object *object) {
    if (endpoint->tables.own_manager)
        return -EBUSY;
    if (endpoint->broker.checks_uid)
        send_identity(&endpoint->calls);
    BinderNode *node = NULL;
    int r = node_get(&endpoint->tables, object, &node);
    if (r < 0)
        return r;
    /* Calls may arrive ahead of the answer, if another thread takes them. */
    endpoint->tables.own_manager = node;
    node->in_transit++;
    const Request request = {
        .node.serial = node->serial,
        .a = node->flags & FLAT_BINDER_FLAG_ACCEPTS_FDS ? OBJECT_ACCEPTS_FDS : 0,
    };
    r = request_with_privilege(endpoint, REQUEST_SET_MANAGER, request, NULL);
    node->in_transit--;
    if (r == 0) {
        node_hold(node, true);
        node_hold(node, false);
        node->told_strong = node->told_weak = true;
    } else {
        endpoint->tables.own_manager = NULL;
    }
    node_settle(node);
    return r;
}

static void describe_next_node(const Endpoint *endpoint, struct binder_node_debug_info *info) {
    const BinderNode *next = NULL;
    TABLE_FOR_EACH (node, endpoint->tables.nodes_by_pointer, BinderNode, by_pointer)
        if (node->pointer > info->ptr && (!next || node->pointer < next->pointer))
            next = node;
    *info = (struct binder_node_debug_info){0};
    if (next)
        *info = (struct binder_node_debug_info){next->pointer, next->cookie, next->told_strong,
                                                next->told_weak};
}

static int request_node_report(Endpoint *endpoint, uint32_t handle, bool holders_only,
                               NodeReport *report) {
    const BinderRef *ref = ref_find(&endpoint->tables, handle);
    if (!ref)
        return -EINVAL;
    Answer answer = {0};
    const int r = broker_request(&endpoint->broker, REQUEST_NODE_INFO,
                                 (Request){.node = ref->node, .a = holders_only}, NULL, 0, &answer);
    *report = answer.report;
    return r;
}

static int count_holders(Endpoint *endpoint, struct binder_node_info_for_ref *info) {
    if (info->strong_count || info->weak_count || info->reserved1 || info->reserved2 ||
        info->reserved3)
        return -EINVAL;
    if (!endpoint->tables.own_manager)
        return -EPERM;
    const BinderRef *ref = ref_find(&endpoint->tables, info->handle);
    if (ref && ref->strong == 0)
        return -EINVAL;
    NodeReport report = {0};
    const int r = request_node_report(endpoint, info->handle, false, &report);
    info->strong_count = report.strong;
    info->weak_count = report.weak;
    return r;
}

static int request_frozen_info(Endpoint *endpoint, struct binder_frozen_status_info *info) {
    Answer answer = {0};
    const int r =
        request_with_privilege(endpoint, REQUEST_FROZEN_INFO, (Request){.a = info->pid}, &answer);
    info->sync_recv = answer.a;
    info->async_recv = answer.b;
    return r;
}

static int request_freeze(Endpoint *endpoint, uint32_t pid, FreezeStep step) {
    return request_with_privilege(endpoint, REQUEST_FREEZE, (Request){.a = pid, .b = step}, NULL);
}

static int freeze(Endpoint *endpoint, const struct binder_freeze_info *info) {
    const uint64_t deadline = clock_now() + info->timeout_ms * NS_PER_MS;
    int r = request_freeze(endpoint, info->pid, info->enable ? FREEZE_BEGIN : FREEZE_THAW);
    if (r < 0 || !info->enable)
        return r;
    struct binder_frozen_status_info status = {.pid = info->pid};
    while ((r = request_frozen_info(endpoint, &status)) == 0 &&
           (status.sync_recv & FROZEN_INFO_PENDING)) {
        if (clock_now() >= deadline) {
            request_freeze(endpoint, info->pid, FREEZE_CANCEL);
            return -EAGAIN;
        }
        endpoint_unlock(endpoint);
        program_before_sleep(endpoint->waits.program);
        usleep(FREEZE_RETRY_US);
        endpoint_lock(endpoint);
    }
    return r < 0 ? r : request_freeze(endpoint, info->pid, FREEZE_COMMIT);
}

static int run(Thread *thread, uint32_t request, IoctlArgument *argument) {
    Endpoint *endpoint = endpoint_of(thread);
    switch (request) {
    case BINDER_VERSION:
        argument->version.protocol_version = BINDER_CURRENT_PROTOCOL_VERSION;
        return 0;
    case BINDER_SET_MAX_THREADS:
        endpoint->threads.max_threads = argument->number;
        return 0;
    case BINDER_ENABLE_ONEWAY_SPAM_DETECTION:
        endpoint->peers.detects_spam = argument->number != 0;
        return 0;
    case BINDER_SET_CONTEXT_MGR:
    case BINDER_SET_CONTEXT_MGR_EXT:
        return become_manager(endpoint, &argument->manager);
    case BINDER_GET_NODE_DEBUG_INFO:
        describe_next_node(endpoint, &argument->debug);
        return 0;
    case BINDER_GET_NODE_INFO_FOR_REF:
        return count_holders(endpoint, &argument->node);
    case BINDER_FREEZE:
        return freeze(endpoint, &argument->freeze);
    case BINDER_GET_FROZEN_INFO:
        return request_frozen_info(endpoint, &argument->frozen);
    case BINDER_GET_EXTENDED_ERROR:
        argument->error = thread->error;
        thread->error = (struct binder_extended_error){.command = BR_OK};
        return 0;
    default:
        return -EINVAL;
    }
}

static const struct {
    uint32_t request;
    bool reads;
    bool writes;
    int bad_pointer;
} requests[] = {
    {BINDER_VERSION, false, true, -EINVAL},
    {BINDER_SET_MAX_THREADS, true, false, -EINVAL},
    {BINDER_ENABLE_ONEWAY_SPAM_DETECTION, true, false, -EFAULT},
    {BINDER_SET_CONTEXT_MGR, false, false, 0},
    {BINDER_SET_CONTEXT_MGR_EXT, true, false, -EINVAL},
    {BINDER_GET_NODE_DEBUG_INFO, true, true, -EFAULT},
    {BINDER_GET_NODE_INFO_FOR_REF, true, true, -EFAULT},
    {BINDER_FREEZE, true, false, -EFAULT},
    {BINDER_GET_FROZEN_INFO, true, true, -EFAULT},
    {BINDER_GET_EXTENDED_ERROR, false, true, -EFAULT},
};

static int run_rare(Thread *thread, uint32_t request, void *pointer) {
    const size_t size = _IOC_SIZE(request);
    read_links(thread->threads->waits);
    for (size_t i = 0; i < ARRAY_SIZE(requests); i++) {
        if (requests[i].request != request)
            continue;
        if ((requests[i].reads && !probe_readable((uintptr_t)pointer, size)) ||
            (requests[i].writes && !probe_writable((uintptr_t)pointer, size)))
            return requests[i].bad_pointer;
        IoctlArgument argument = {.manager = {.binder = 0}};
        if (requests[i].reads)
            memcpy(&argument, pointer, size);
        const int r = run(thread, request, &argument);
        if (r == 0 && requests[i].writes)
            memcpy(pointer, &argument, size);
        return r;
    }
    return -EINVAL;
}

static int write_read(Thread *thread, struct binder_write_read *exchange, bool may_wait) {
    if (!probe_writable((uintptr_t)exchange, sizeof *exchange))
        return -EFAULT;
    return exchange_run(thread, exchange, may_wait);
}

static int leave(Endpoint *endpoint, Thread *thread, int cancel_state, int result) {
    if (thread)
        thread->must_return = false;
    endpoint_leave(endpoint, cancel_state);
    return result;
}

int endpoint_ioctl(Endpoint *endpoint, uint32_t request, void *argument) {
    const int cancel_state = endpoint_enter(endpoint);
    Thread *thread = thread_current(&endpoint->threads);
    int r = 0;
    if (!thread) {
        r = -ENOMEM;
    } else if (LIKELY(request == BINDER_WRITE_READ)) {
        r = write_read(thread, argument, !endpoint->nonblock);
    } else if (request == BINDER_THREAD_EXIT) {
        read_links(&endpoint->waits);
        thread_exit(&endpoint->calls, thread);
        thread = NULL;
    } else {
        r = run_rare(thread, request, argument);
    }
    return leave(endpoint, thread, cancel_state, r);
}

int endpoint_try(Endpoint *endpoint, struct binder_write_read *exchange) {
    const int cancel_state = endpoint_enter(endpoint);
    Thread *thread = thread_current(&endpoint->threads);
    if (thread)
        poll_add_thread(thread);
    return leave(endpoint, thread, cancel_state,
                 thread ? write_read(thread, exchange, false) : -ENOMEM);
}

bool endpoint_abandon_call(Endpoint *endpoint) {
    const int cancel_state = endpoint_enter(endpoint);
    read_links(&endpoint->waits);
    const Thread *thread = thread_current(&endpoint->threads);
    const bool waits =
        thread && !thread->has_waking_work && thread->stack && thread->stack->outgoing;
    if (waits)
        call_abandon(CONTAINER_OF(thread->stack, Call, stack_entry));
    endpoint_leave(endpoint, cancel_state);
    return waits;
}

int endpoint_describe_handle(Endpoint *endpoint, uint32_t handle, HandleTarget *target) {
    const int cancel_state = endpoint_enter(endpoint);
    const BinderRef *ref = ref_find(&endpoint->tables, handle);
    if (ref)
        *target = (HandleTarget){ref->node.proc, ref->node.serial, ref->owner->flags & PEER_BRIDGE};
    endpoint_leave(endpoint, cancel_state);
    return ref ? 0 : -EINVAL;
}

int endpoint_get_load(Endpoint *endpoint, uint32_t handle, NodeLoad *load) {
    NodeReport report = {0};
    const int cancel_state = endpoint_enter(endpoint);
    const int r = request_node_report(endpoint, handle, false, &report);
    endpoint_leave(endpoint, cancel_state);
    *load = (NodeLoad){report.calls, report.oneway_calls, report.pending, report.pid};
    if (r < 0 || report.answered)
        return r;
    return report.pid != 0 ? -ETIMEDOUT : -EPIPE;
}

int endpoint_count_holders(Endpoint *endpoint, uint32_t handle) {
    NodeReport report = {0};
    const int cancel_state = endpoint_enter(endpoint);
    const int r = endpoint->tables.own_manager
                      ? request_node_report(endpoint, handle, true, &report)
                      : -EPERM;
    endpoint_leave(endpoint, cancel_state);
    return r < 0 ? r : (int)report.strong;
}
