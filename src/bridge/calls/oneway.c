#include "bridge/calls/oneway.h"
#include "base/clock.h"
#include "bridge/objects/routes.h"
#include "bridge/parcels/descriptors.h"
#include "bridge/parcels/peer-parcel.h"

/* No driver tells when a receiver has room again, so the bridge tries. */
#define FIRST_RETRY_NS (250 * NS_PER_US)
#define LAST_RETRY_NS (32 * NS_PER_MS)
/* Reports of calls taken are gathered for so long. */
#define ACK_DELAY_NS (2 * NS_PER_MS)

enum {
    ONEWAY_FLAGS = TF_CLEAR_BUF | TF_UPDATE_TXN | TF_ACCEPT_FDS | TF_ROOT_OBJECT | TF_STATUS_CODE,
    FIXED_COST = 64,
    /* So that senders are refused long before descriptors run out. */
    DESCRIPTOR_COST = 8 << 10,
    MAX_COST = MAX_PARCEL_SIZE + FIXED_COST + FIXED_COST * MAX_PARCEL_ITEMS +
               DESCRIPTOR_COST * MAX_PARCEL_FDS,
};

/* What a remote sender must be told once its call has been taken. */
typedef struct Receipt {
    Peer *from; /* referenced; NULL for a local sender */
    uint64_t slot;
    uint64_t cost;
} Receipt;

typedef struct OnewayCall {
    List entry;
    Receipt receipt;
    Envelope envelope;
    Parcel parcel;
    uint64_t end; /* once relayed: the queue's `sent` just after it */
} OnewayCall;

/* Exists, and holds its object, while it has calls or any that it sent are not yet taken. */
typedef struct OnewayQueue {
    Oneway *oneway;
    Object *object;
    IndexEntry by_serial;
    List calls;
    size_t queued_cost;
    bool refuses;

    List relayed; /* peers' calls that have gone on, without their parcels */
    uint64_t sent;
    uint64_t taken;
    Waiter for_object;
    Waiter for_peer;

    List blocked;
    uint64_t retry_delay;
    uint64_t retry_deadline;
} OnewayQueue;

typedef struct PendingAck {
    IndexEntry by_slot;
    uint64_t cost;
} PendingAck;

typedef struct PeerOneway {
    Oneway *oneway;
    Peer *peer;
    uint64_t sent; /* the cost of what the peer has not taken yet */
    uint64_t held; /* the cost of what it sent and we have not reported taken */
    Index acks;    /* by slot */
    List unacknowledged;
} PeerOneway;

static PeerKey peer_key;

static PeerOneway *peer_oneway(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

static size_t peer_sent(const Peer *peer) {
    return CONTEXTS_TOTAL(each, peer, peer_oneway(each)->sent);
}

static size_t total_queued(const Oneway *oneway) {
    return CONTEXTS_TOTAL(each, oneway->shared, each->oneway_queued);
}

void oneway_begin_session(Oneway *oneway, Peer *peer) {
    PeerOneway *state = peer_add_state(peer, &peer_key, sizeof *state);
    state->oneway = oneway;
    state->peer = peer;
    list_init(&state->unacknowledged);
}

void oneway_init(Oneway *oneway, BinderThreads *threads, FailureLog *failures) {
    *oneway = (Oneway){.shared = threads->shared,
                       .threads = threads,
                       .failures = failures,
                       .retry_deadline = UINT64_MAX,
                       .ack_deadline = UINT64_MAX};
    list_init(&oneway->blocked);
    list_init(&oneway->unacknowledged);
}

static uint64_t cost_of(const Parcel *parcel) {
    const size_t n_descriptors =
        parcel->n_attachments - parcel_count_attachments(parcel, ATTACHMENT_OBJECT);
    return parcel->size + FIXED_COST * (1 + parcel->n_offsets) + DESCRIPTOR_COST * n_descriptors;
}

static void send_ack(Peer *peer, PendingAck *ack) {
    PEER_SEND_NUMBERS(peer, MESSAGE_TAKEN, ack->by_slot.number, ack->cost);
    peer_oneway(peer)->held -= ack->cost;
    index_remove(&peer_oneway(peer)->acks, &ack->by_slot);
    free(ack);
}

static void send_acks(Peer *peer) {
    list_unlink(&peer_oneway(peer)->unacknowledged);
    INDEX_FOR_EACH (ack, &peer_oneway(peer)->acks, PendingAck, by_slot)
        send_ack(peer, ack);
}

static void acknowledge(Peer *peer, uint64_t slot, uint64_t cost) {
    Oneway *oneway = peer_oneway(peer)->oneway;
    PendingAck *ack = INDEX_FIND(&peer_oneway(peer)->acks, slot, PendingAck, by_slot);
    if (!ack) {
        ack = memory_zeroed(sizeof *ack);
        index_add(&peer_oneway(peer)->acks, &ack->by_slot, slot);
    }
    ack->cost += cost;
    if (ack->cost >= ONEWAY_OBJECT_WINDOW / 4) {
        send_ack(peer, ack);
    } else if (!list_is_linked(&peer_oneway(peer)->unacknowledged)) {
        list_append(&oneway->unacknowledged, &peer_oneway(peer)->unacknowledged);
        oneway->ack_deadline = MIN(oneway->ack_deadline, peer->shared->now + ACK_DELAY_NS);
    }
}

static void oneway_call_deinit(OnewayCall *call) {
    const Receipt *receipt = &call->receipt;
    if (receipt->from && receipt->from->session)
        acknowledge(receipt->from, receipt->slot, receipt->cost);
    peer_unref(receipt->from);
    parcel_deinit(&call->parcel);
}

static void oneway_call_free(Oneway *oneway, OnewayCall *call) {
    list_unlink(&call->entry);
    oneway_call_deinit(call);
    shared_release(oneway->shared, COUNTER_ONEWAY_CALLS, call);
}

static void log_loss(Oneway *oneway, const Object *target, const OnewayCall *call,
                     Failure failure) {
    const FailedCall failed = {.target = target,
                               .from = call->receipt.from,
                               .is_oneway = true,
                               .code = call->envelope.code,
                               .uid = call->envelope.uid};
    failure_log_add(oneway->failures, &failed, failure);
}

/* Returns false if the receiver has no room; otherwise the call is done with. */
static bool deliver(Oneway *oneway, Object *object, OnewayCall *call) {
    const struct binder_transaction_data head = {.target.handle = object_handle(object),
                                                 .code = call->envelope.code,
                                                 .flags = call->envelope.flags | TF_ONE_WAY};
    Failure failure;
    Driver *driver = oneway->shared->driver;
    driver->origin = call->receipt.from ? call->receipt.from->name : NULL;
    const int r = binder_threads_call_oneway(oneway->threads, &head, &call->parcel,
                                             call->envelope.uid, &failure);
    driver->origin = NULL;
    if (r < 0 && r != -EAGAIN)
        log_loss(oneway, object, call, failure);
    return r != -EAGAIN;
}

static void block(OnewayQueue *queue) {
    Oneway *oneway = queue->oneway;
    if (list_is_linked(&queue->blocked))
        return;
    queue->retry_delay = MIN(MAX(2 * queue->retry_delay, FIRST_RETRY_NS), LAST_RETRY_NS);
    queue->retry_deadline = oneway->shared->now + queue->retry_delay;
    oneway->retry_deadline = MIN(oneway->retry_deadline, queue->retry_deadline);
    list_append(&oneway->blocked, &queue->blocked);
}

/*
 * A long path needs more calls on their way. Only half of the peer's window goes to that, so that
 * a few stuck receivers cannot use it up.
 */
static uint64_t object_window(const Peer *peer) {
    const size_t wanted = peer_window(peer) + peer_window(peer) / 8;
    return peer_sent(peer) < ONEWAY_PEER_WINDOW / 2 ? MAX(wanted, ONEWAY_OBJECT_WINDOW)
                                                    : ONEWAY_OBJECT_WINDOW;
}

/* The route that the next call can take now, or NULL after arranging to be resumed. */
static Route *find_route(OnewayQueue *queue) {
    Route *route = routes_choose(queue->object);
    if (!route || route->oneway_sent != queue->sent - queue->taken ||
        route->oneway_sent >= object_window(route->peer))
        return NULL;
    if (peer_sent(route->peer) >= ONEWAY_PEER_WINDOW || peer_is_congested(route->peer)) {
        waiter_wait(&queue->for_peer, &route->peer->waiters);
        return NULL;
    }
    return route;
}

/* -EAGAIN: the call must wait, and the queue will be resumed. After another error it is lost. */
static int send_to_peer(OnewayQueue *queue, OnewayCall *call) {
    /* It must not stay with an object that the call is about to let go. */
    waiter_cancel(&queue->for_peer);
    if (parcel_wait_for_claims(&call->parcel, &queue->for_peer))
        return -EAGAIN;
    Route *route = find_route(queue);
    const char *error =
        route ? descriptors_prepare(&call->parcel, route->peer, &queue->for_object) : NULL;
    if (error) {
        log_loss(queue->oneway, queue->object, call, (Failure){FAILURE_DESCRIPTOR, error});
        return -EBADF;
    }
    if (!route || call->parcel.is_unready)
        return -EAGAIN;
    call->envelope.slot = route->by_slot.number;
    Failure failure;
    const int r = peer_parcel_send(route->peer, MESSAGE_ONEWAY, &call->envelope, &call->parcel,
                                   (GrantReason){0}, &failure);
    if (r == -EAGAIN) {
        block(queue);
        return r;
    }
    queue->retry_delay = 0;
    if (r < 0) {
        log_loss(queue->oneway, queue->object, call, failure);
        return r;
    }
    /* Files that were copied into the parcel have added to its cost. */
    const uint64_t cost = cost_of(&call->parcel);
    route->oneway_sent += cost;
    peer_oneway(route->peer)->sent += cost;
    queue->sent += cost;
    call->end = queue->sent;
    return 0;
}

static void dequeue(OnewayQueue *queue, OnewayCall *call) {
    list_unlink(&call->entry);
    queue->queued_cost -= call->receipt.cost;
    queue->oneway->shared->oneway_queued -= call->receipt.cost;
}

/* Returns whether the first call has left the queue. */
static bool advance(OnewayQueue *queue, OnewayCall *call) {
    Object *object = queue->object;
    bool is_relayed = false;
    if (object->is_dead) {
        log_loss(queue->oneway, object, call, failure_no_target);
    } else if (object->is_local) {
        if (list_is_linked(&queue->blocked))
            return false;
        if (!deliver(queue->oneway, object, call)) {
            block(queue);
            return false;
        }
        queue->retry_delay = 0;
    } else {
        const int r = send_to_peer(queue, call);
        if (r == -EAGAIN)
            return false;
        is_relayed = r == 0 && call->receipt.from;
    }
    dequeue(queue, call);
    if (is_relayed) {
        parcel_deinit(&call->parcel);
        list_append(&queue->relayed, &call->entry);
    } else {
        oneway_call_free(queue->oneway, call);
    }
    return true;
}

static void queue_free(OnewayQueue *queue) {
    waiter_cancel(&queue->for_object);
    waiter_cancel(&queue->for_peer);
    list_unlink(&queue->blocked);
    index_remove(&queue->oneway->queues, &queue->by_serial);
    object_drop(queue->object, true);
    free(queue);
}

static void push_back(OnewayQueue *queue) {
    Object *object = queue->object;
    const size_t mark = total_queued(queue->oneway) > ONEWAY_TOTAL_HIGH ? 0
                        : queue->refuses                                ? ONEWAY_QUEUE_LOW
                                                                        : ONEWAY_QUEUE_HIGH;
    const bool refuses = queue->queued_cost > mark;
    if (refuses != queue->refuses && !object->is_local && !object->is_dead)
        queue->oneway->shared->driver->ops->refuse_oneway(queue->oneway->shared->driver,
                                                          object_serial(object), refuses);
    queue->refuses = refuses;
}

/* Ends each function that changes a queue, which may be gone afterwards. */
static void queue_run(OnewayQueue *queue) {
    Object *object = queue->object;
    if (object->is_dead)
        queue->taken = queue->sent;
    LIST_FOR_EACH (call, &queue->relayed, OnewayCall, entry) {
        if (call->end > queue->taken)
            break;
        oneway_call_free(queue->oneway, call);
    }
    LIST_FOR_EACH (call, &queue->calls, OnewayCall, entry)
        if (!advance(queue, call))
            break;
    push_back(queue);
    if (list_is_empty(&queue->calls) && queue->taken == queue->sent)
        queue_free(queue);
    else
        waiter_wait(&queue->for_object, &object->waiters);
}

static void on_object_changed(Waiter *waiter) {
    queue_run(CONTAINER_OF(waiter, OnewayQueue, for_object));
}

static void on_peer_has_room(Waiter *waiter) {
    queue_run(CONTAINER_OF(waiter, OnewayQueue, for_peer));
}

static OnewayQueue *queue_find(const Oneway *oneway, const Object *object) {
    return INDEX_FIND(&oneway->queues, object_serial(object), OnewayQueue, by_serial);
}

static OnewayQueue *queue_of(Oneway *oneway, Object *object) {
    OnewayQueue *queue = queue_find(oneway, object);
    if (queue)
        return queue;
    queue = memory_zeroed(sizeof *queue);
    queue->oneway = oneway;
    queue->object = object;
    object_hold(object, true);
    index_add(&oneway->queues, &queue->by_serial, object_serial(object));
    list_init(&queue->calls);
    list_init(&queue->relayed);
    list_init(&queue->blocked);
    waiter_init(&queue->for_object, on_object_changed);
    waiter_init(&queue->for_peer, on_peer_has_room);
    waiter_wait(&queue->for_object, &object->waiters);
    return queue;
}

/* The usual case, in which nothing waits and nothing is copied. */
static bool pass_at_once(Oneway *oneway, Object *target, OnewayCall *call) {
    const OnewayQueue *earlier = queue_find(oneway, target);
    if (earlier && !list_is_empty(&earlier->calls))
        return false;
    if (target->is_local)
        return deliver(oneway, target, call);
    if (call->receipt.from)
        return false;
    OnewayQueue *queue = queue_of(oneway, target);
    const int r = send_to_peer(queue, call);
    if (r < 0 && r != -EAGAIN)
        queue_run(queue);
    return r != -EAGAIN;
}

/* Takes over the call. */
static void dispatch(Oneway *oneway, Object *target, OnewayCall *call, Failure failure) {
    call->envelope.flags &= ONEWAY_FLAGS;
    if (!failure.reason && !target)
        failure = failure_no_target;
    if (failure.reason)
        log_loss(oneway, target, call, failure);
    if (!target || failure.reason || pass_at_once(oneway, target, call)) {
        oneway_call_deinit(call);
        return;
    }
    OnewayQueue *queue = queue_of(oneway, target);
    if (!call->receipt.from && queue->refuses &&
        (queue->queued_cost > ONEWAY_QUEUE_MAX || total_queued(oneway) > ONEWAY_TOTAL_MAX)) {
        log_loss(oneway, target, call, (Failure){FAILURE_REFUSED, "far too many are waiting"});
        oneway_call_deinit(call);
        return;
    }
    OnewayCall *queued = shared_allocate(oneway->shared, COUNTER_ONEWAY_CALLS, sizeof *queued);
    *queued = *call;
    parcel_keep(&queued->parcel);
    list_append(&queue->calls, &queued->entry);
    queue->queued_cost += queued->receipt.cost;
    oneway->shared->oneway_queued += queued->receipt.cost;
    queue_run(queue);
}

void oneway_from_driver(Oneway *oneway, const struct binder_transaction_data *transaction) {
    OnewayCall call = {.envelope = {.uid = transaction->sender_euid,
                                    .code = transaction->code,
                                    .flags = transaction->flags}};
    Object *target = object_find_proxy(oneway->threads->objects, transaction->target.ptr);
    const Failure failure =
        target ? driver_parcel_capture(routes_peer(target), transaction, &call.parcel)
               : failure_no_target;
    call.receipt.cost = cost_of(&call.parcel);
    dispatch(oneway, target, &call, failure);
}

void oneway_on_call(Peer *peer, WireReader *fields) {
    OnewayCall call = {0};
    if (!peer_parcel_receive(peer, fields, &call.envelope, &call.parcel))
        return;
    call.receipt = (Receipt){peer_ref(peer), call.envelope.slot, cost_of(&call.parcel)};
    call.envelope.call = 0;
    call.envelope.chain = 0;
    peer->n_calls_received++;
    peer_oneway(peer)->held += call.receipt.cost;
    if (CONTEXTS_TOTAL(each, peer, peer_oneway(each)->held) > ONEWAY_PEER_WINDOW + MAX_COST)
        wire_fail(fields, "its oneway calls overrun their window");
    Failure failure = {FAILURE_REFUSED, wire_error(fields)};
    if (call.envelope.hops++ > MAX_HOPS)
        failure.reason = "the call has passed too many relays";
    const Grant *grant = peer_parcel_find_target(peer, &call.envelope, &call.parcel);
    dispatch(peer_oneway(peer)->oneway, grant ? grant->object : NULL, &call, failure);
}

void oneway_on_taken(Peer *peer, WireReader *fields) {
    Route *route = route_find(peer, wire_get_u64(fields));
    const uint64_t cost = wire_get_u64(fields);
    if (cost == 0 || cost > peer_oneway(peer)->sent || (route && cost > route->oneway_sent))
        wire_fail(fields, "it takes oneway calls that were not sent");
    if (wire_error(fields))
        return;
    const bool was_full = peer_sent(peer) >= ONEWAY_PEER_WINDOW;
    peer_oneway(peer)->sent -= cost;
    if (route) {
        Object *object = route->object;
        route->oneway_sent -= cost;
        OnewayQueue *queue = queue_find(peer_oneway(peer)->oneway, object);
        queue->taken += cost;
        /* A relay that was kept for these calls alone can go. */
        if (route == &object->relay && object->home.peer)
            object_touch(object);
        queue_run(queue);
    }
    if (!was_full)
        return;
    /* The other contexts go first, since this one may fill the window again. */
    for (Peer *each = peer->next_context; each != peer; each = each->next_context)
        waiters_resume(&each->waiters);
    waiters_resume(&peer->waiters);
}

/* What ended sessions left behind is still delivered, unless it has piled up. */
static void drop_orphans(OnewayQueue *queue) {
    Oneway *oneway = queue->oneway;
    LIST_FOR_EACH (call, &queue->calls, OnewayCall, entry) {
        if (!call->receipt.from || call->receipt.from->session)
            continue;
        log_loss(oneway, queue->object, call,
                 (Failure){FAILURE_DEAD, "its session has ended, and its receiver is stuck"});
        dequeue(queue, call);
        oneway_call_free(oneway, call);
    }
    queue_run(queue);
}

void oneway_end_session(Peer *peer) {
    Oneway *oneway = peer_oneway(peer)->oneway;
    send_acks(peer);
    if (total_queued(oneway) > ONEWAY_PEER_WINDOW)
        INDEX_FOR_EACH (queue, &oneway->queues, OnewayQueue, by_serial)
            drop_orphans(queue);
}

static void retry_blocked(Oneway *oneway) {
    oneway->retry_deadline = UINT64_MAX;
    LIST_FOR_EACH (queue, &oneway->blocked, OnewayQueue, blocked) {
        if (queue->retry_deadline > oneway->shared->now) {
            oneway->retry_deadline = MIN(oneway->retry_deadline, queue->retry_deadline);
            continue;
        }
        list_unlink(&queue->blocked);
        queue_run(queue);
    }
}

void oneway_run_timers(Oneway *oneway) {
    if (oneway->retry_deadline <= oneway->shared->now)
        retry_blocked(oneway);
    if (oneway->ack_deadline <= oneway->shared->now) {
        oneway->ack_deadline = UINT64_MAX;
        LIST_FOR_EACH (state, &oneway->unacknowledged, PeerOneway, unacknowledged)
            send_acks(state->peer);
    }
}

uint64_t oneway_deadline(const Oneway *oneway) {
    return MIN(oneway->retry_deadline, oneway->ack_deadline);
}
