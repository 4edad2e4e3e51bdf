#include "base/clock.h"
#include "bridge/core.h"
#include "bridge/objects/routes.h"
#include "bridge/parcels/descriptors.h"
#include "bridge/parcels/peer-parcel.h"

/* No driver tells when a receiver has room again, so the bridge tries. */
#define FIRST_RETRY_NS (250 * NS_PER_US)
#define LAST_RETRY_NS (32 * NS_PER_MS)
/* Reports of calls taken are gathered for so long. */
#define DEBT_DELAY_NS (2 * NS_PER_MS)

enum {
    ONEWAY_FLAGS = TF_CLEAR_BUF | TF_UPDATE_TXN | TF_ACCEPT_FDS | TF_ROOT_OBJECT | TF_STATUS_CODE,
    FIXED_COST = 64,
    /* So that senders are refused long before descriptors run out. */
    DESCRIPTOR_COST = 8 << 10,
    MAX_COST = MAX_PARCEL_SIZE + FIXED_COST + (FIXED_COST + DESCRIPTOR_COST) * MAX_PARCEL_ITEMS,
};

/* What a remote sender is owed word of. */
typedef struct Receipt {
    Peer *from; /* referenced; NULL for a local sender */
    uint64_t slot;
    uint64_t cost;
} Receipt;

typedef struct Letter {
    List entry;
    Receipt receipt;
    Envelope envelope;
    Parcel parcel;
    uint64_t end; /* once relayed: the outbox's `sent` just after it */
} Letter;

/* Exists, and holds its object, while it has letters or any that it sent are not yet taken. */
struct Outbox {
    Object *object;
    List entry;
    List letters;
    size_t queued_cost;
    bool refuses;

    List relayed; /* peers' letters that have gone on, without their parcels */
    uint64_t sent;
    uint64_t taken;
    Waiter for_object;
    Waiter for_peer;

    List blocked;
    uint64_t retry_delay;
    uint64_t retry_deadline;
};

typedef struct Debt {
    IndexEntry by_slot;
    uint64_t cost;
} Debt;

void oneway_init(Oneway *oneway) {
    *oneway = (Oneway){.retry_deadline = UINT64_MAX, .debt_deadline = UINT64_MAX};
    list_init(&oneway->outboxes);
    list_init(&oneway->blocked);
    list_init(&oneway->debtors);
}

static uint64_t cost_of(const Parcel *parcel) {
    const size_t n_descriptors =
        parcel->n_attachments - parcel_count_attachments(parcel, ATTACHMENT_OBJECT);
    return parcel->size + FIXED_COST * (1 + parcel->n_offsets) + DESCRIPTOR_COST * n_descriptors;
}

static void pay(Peer *peer, Debt *debt) {
    PEER_SEND_NUMBERS(peer, MESSAGE_TAKEN, debt->by_slot.number, debt->cost);
    peer->oneway_held -= debt->cost;
    index_remove(&peer->debts, &debt->by_slot);
    free(debt);
}

static void pay_all(Peer *peer) {
    list_unlink(&peer->in_debt);
    INDEX_FOR_EACH (debt, &peer->debts, Debt, by_slot)
        pay(peer, debt);
}

static void owe(Peer *peer, uint64_t slot, uint64_t cost) {
    Oneway *oneway = &peer->core->oneway;
    Debt *debt = INDEX_FIND(&peer->debts, slot, Debt, by_slot);
    if (!debt) {
        debt = memory_zeroed(sizeof *debt);
        index_add(&peer->debts, &debt->by_slot, slot);
    }
    debt->cost += cost;
    if (debt->cost >= ONEWAY_OBJECT_WINDOW / 4) {
        pay(peer, debt);
    } else if (!list_is_linked(&peer->in_debt)) {
        list_append(&oneway->debtors, &peer->in_debt);
        oneway->debt_deadline = MIN(oneway->debt_deadline, peer->core->now + DEBT_DELAY_NS);
    }
}

static void letter_deinit(Letter *letter) {
    const Receipt *receipt = &letter->receipt;
    if (receipt->from && receipt->from->session)
        owe(receipt->from, receipt->slot, receipt->cost);
    peer_unref(receipt->from);
    parcel_deinit(&letter->parcel);
}

static void letter_free(Core *core, Letter *letter) {
    list_unlink(&letter->entry);
    letter_deinit(letter);
    core_release(core, TALLY_ONEWAY_CALLS, letter);
}

static void log_loss(Core *core, const Object *target, const Letter *letter, Failure failure) {
    const FailedCall failed = {.target = target,
                               .from = letter->receipt.from,
                               .is_oneway = true,
                               .code = letter->envelope.code,
                               .uid = letter->envelope.uid};
    failures_add(core, &failed, failure);
}

/* Returns false if the receiver has no room; otherwise the letter is done with. */
static bool deliver(Object *object, Letter *letter) {
    const struct binder_transaction_data head = {.target.handle = object_handle(object),
                                                 .code = letter->envelope.code,
                                                 .flags = letter->envelope.flags | TF_ONE_WAY};
    Failure failure;
    const int r =
        lanes_call_oneway(object->core, &head, &letter->parcel, letter->envelope.uid, &failure);
    if (r < 0 && r != -EAGAIN)
        log_loss(object->core, object, letter, failure);
    return r != -EAGAIN;
}

static void block(Outbox *outbox) {
    Core *core = outbox->object->core;
    if (list_is_linked(&outbox->blocked))
        return;
    outbox->retry_delay = MIN(MAX(2 * outbox->retry_delay, FIRST_RETRY_NS), LAST_RETRY_NS);
    outbox->retry_deadline = core->now + outbox->retry_delay;
    core->oneway.retry_deadline = MIN(core->oneway.retry_deadline, outbox->retry_deadline);
    list_append(&core->oneway.blocked, &outbox->blocked);
}

/* The way that the next letter can take now, or NULL after arranging to be resumed. */
static Source *find_way(Outbox *outbox, Letter *letter) {
    Source *route = sources_route(outbox->object);
    if (!route || route->oneway_sent != outbox->sent - outbox->taken ||
        route->oneway_sent >= ONEWAY_OBJECT_WINDOW)
        return NULL;
    if (route->peer->oneway_sent >= ONEWAY_PEER_WINDOW || peer_is_congested(route->peer)) {
        waiter_wait(&outbox->for_peer, &route->peer->waiters);
        return NULL;
    }
    letter->envelope.slot = route->by_slot.number;
    if (transfer_find_shortage(route->peer, &letter->envelope, &letter->parcel, (Occasion){0})) {
        block(outbox);
        return NULL;
    }
    outbox->retry_delay = 0;
    return route;
}

/* Returns whether the letter went. */
static bool post(Outbox *outbox, Source *route, Letter *letter) {
    const Failure failure = transfer_send(route->peer, MESSAGE_ONEWAY, &letter->envelope,
                                          &letter->parcel, (Occasion){0});
    if (failure.reason) {
        log_loss(outbox->object->core, outbox->object, letter, failure);
        return false;
    }
    route->oneway_sent += letter->receipt.cost;
    route->peer->oneway_sent += letter->receipt.cost;
    outbox->sent += letter->receipt.cost;
    letter->end = outbox->sent;
    return true;
}

static void dequeue(Outbox *outbox, Letter *letter) {
    list_unlink(&letter->entry);
    outbox->queued_cost -= letter->receipt.cost;
    outbox->object->core->oneway.queued_cost -= letter->receipt.cost;
}

/* Returns false if the letter is lost. */
static bool copy_files(Outbox *outbox, Letter *letter) {
    Core *core = outbox->object->core;
    const char *error = descriptors_copy_files(&letter->parcel, &outbox->for_object);
    const uint64_t growth = cost_of(&letter->parcel) - letter->receipt.cost;
    letter->receipt.cost += growth;
    outbox->queued_cost += growth;
    core->oneway.queued_cost += growth;
    if (error)
        log_loss(core, outbox->object, letter, (Failure){FAILURE_DESCRIPTOR, error});
    return !error;
}

/* Returns whether the first letter has left the queue. */
static bool advance(Outbox *outbox, Letter *letter) {
    Object *object = outbox->object;
    bool is_relayed = false;
    if (object->is_dead) {
        log_loss(object->core, object, letter, failure_no_target);
    } else if (object->is_local) {
        if (list_is_linked(&outbox->blocked))
            return false;
        if (!deliver(object, letter)) {
            block(outbox);
            return false;
        }
        outbox->retry_delay = 0;
    } else if (letter->parcel.n_unread == 0 || copy_files(outbox, letter)) {
        Source *route = letter->parcel.n_unread == 0 ? find_way(outbox, letter) : NULL;
        if (!route)
            return false;
        is_relayed = post(outbox, route, letter) && letter->receipt.from;
    }
    dequeue(outbox, letter);
    if (is_relayed) {
        parcel_deinit(&letter->parcel);
        list_append(&outbox->relayed, &letter->entry);
    } else {
        letter_free(object->core, letter);
    }
    return true;
}

static void outbox_free(Outbox *outbox) {
    waiter_cancel(&outbox->for_object);
    waiter_cancel(&outbox->for_peer);
    list_unlink(&outbox->blocked);
    list_unlink(&outbox->entry);
    outbox->object->outbox = NULL;
    object_drop(outbox->object, true);
    free(outbox);
}

static void push_back(Outbox *outbox) {
    Object *object = outbox->object;
    const size_t mark = object->core->oneway.queued_cost > ONEWAY_TOTAL_HIGH ? 0
                        : outbox->refuses                                    ? ONEWAY_QUEUE_LOW
                                                                             : ONEWAY_QUEUE_HIGH;
    const bool refuses = outbox->queued_cost > mark;
    if (refuses != outbox->refuses && !object->is_local && !object->is_dead)
        object->core->driver->ops->refuse_oneway(object->core->driver, object_serial(object),
                                                 refuses);
    outbox->refuses = refuses;
}

/* Ends each function that changes an outbox, which may be gone afterwards. */
static void outbox_pump(Outbox *outbox) {
    Object *object = outbox->object;
    if (object->is_dead)
        outbox->taken = outbox->sent;
    LIST_FOR_EACH (letter, &outbox->relayed, Letter, entry) {
        if (letter->end > outbox->taken)
            break;
        letter_free(object->core, letter);
    }
    LIST_FOR_EACH (letter, &outbox->letters, Letter, entry)
        if (!advance(outbox, letter))
            break;
    push_back(outbox);
    if (list_is_empty(&outbox->letters) && outbox->taken == outbox->sent)
        outbox_free(outbox);
    else
        waiter_wait(&outbox->for_object, &object->waiters);
}

static void on_object_changed(Waiter *waiter) {
    outbox_pump(CONTAINER_OF(waiter, Outbox, for_object));
}

static void on_peer_has_room(Waiter *waiter) {
    outbox_pump(CONTAINER_OF(waiter, Outbox, for_peer));
}

static Outbox *outbox_of(Object *object) {
    if (object->outbox)
        return object->outbox;
    Outbox *outbox = object->outbox = memory_zeroed(sizeof *outbox);
    outbox->object = object;
    object_hold(object, true);
    list_append(&object->core->oneway.outboxes, &outbox->entry);
    list_init(&outbox->letters);
    list_init(&outbox->relayed);
    list_init(&outbox->blocked);
    waiter_init(&outbox->for_object, on_object_changed);
    waiter_init(&outbox->for_peer, on_peer_has_room);
    waiter_wait(&outbox->for_object, &object->waiters);
    return outbox;
}

/* The usual case, in which nothing waits and nothing is copied. */
static bool pass_at_once(Object *target, Letter *letter) {
    if (target->outbox && !list_is_empty(&target->outbox->letters))
        return false;
    if (target->is_local)
        return deliver(target, letter);
    if (letter->receipt.from || letter->parcel.n_unread > 0)
        return false;
    Outbox *outbox = outbox_of(target);
    Source *route = find_way(outbox, letter);
    if (route && !post(outbox, route, letter))
        outbox_pump(outbox);
    return route;
}

/* Takes over the letter. */
static void dispatch(Core *core, Object *target, Letter *letter, Failure failure) {
    letter->envelope.flags &= ONEWAY_FLAGS;
    if (!failure.reason && !target)
        failure = failure_no_target;
    if (failure.reason)
        log_loss(core, target, letter, failure);
    if (!target || failure.reason || pass_at_once(target, letter)) {
        letter_deinit(letter);
        return;
    }
    Outbox *outbox = outbox_of(target);
    if (!letter->receipt.from && outbox->refuses &&
        (outbox->queued_cost > ONEWAY_QUEUE_MAX || core->oneway.queued_cost > ONEWAY_TOTAL_MAX)) {
        log_loss(core, target, letter, (Failure){FAILURE_REFUSED, "far too many are waiting"});
        letter_deinit(letter);
        return;
    }
    Letter *queued = core_allocate(core, TALLY_ONEWAY_CALLS, sizeof *queued);
    *queued = *letter;
    parcel_keep(&queued->parcel);
    list_append(&outbox->letters, &queued->entry);
    outbox->queued_cost += queued->receipt.cost;
    core->oneway.queued_cost += queued->receipt.cost;
    outbox_pump(outbox);
}

void oneway_from_driver(Core *core, const struct binder_transaction_data *transaction) {
    Letter letter = {.envelope = {.uid = transaction->sender_euid,
                                  .code = transaction->code,
                                  .flags = transaction->flags}};
    Object *target = object_find_proxy(core, transaction->target.ptr);
    const Failure failure = target
                                ? cargo_capture(sources_peer(target), transaction, &letter.parcel)
                                : failure_no_target;
    letter.receipt.cost = cost_of(&letter.parcel);
    dispatch(core, target, &letter, failure);
}

void oneway_on_call(Peer *peer, WireReader *fields) {
    Letter letter = {0};
    if (!transfer_receive(peer, fields, &letter.envelope, &letter.parcel))
        return;
    letter.receipt = (Receipt){peer_ref(peer), letter.envelope.slot, cost_of(&letter.parcel)};
    letter.envelope.call = 0;
    letter.envelope.chain = 0;
    peer->n_calls_received++;
    peer->oneway_held += letter.receipt.cost;
    if (peer->oneway_held > ONEWAY_PEER_WINDOW + MAX_COST)
        wire_fail(fields, "its oneway calls overrun their window");
    Failure failure = {FAILURE_REFUSED, wire_error(fields)};
    if (letter.envelope.hops++ > MAX_HOPS)
        failure.reason = "the call has passed too many relays";
    const Grant *grant = transfer_find_target(peer, &letter.envelope, &letter.parcel);
    dispatch(peer->core, grant ? grant->object : NULL, &letter, failure);
}

void oneway_on_taken(Peer *peer, WireReader *fields) {
    Source *source = source_find(peer, wire_get_u64(fields));
    const uint64_t cost = wire_get_u64(fields);
    if (cost == 0 || cost > peer->oneway_sent || (source && cost > source->oneway_sent))
        wire_fail(fields, "it takes oneway calls that were not sent");
    if (wire_error(fields))
        return;
    const bool was_full = peer->oneway_sent >= ONEWAY_PEER_WINDOW;
    peer->oneway_sent -= cost;
    if (source) {
        Object *object = source->object;
        source->oneway_sent -= cost;
        object->outbox->taken += cost;
        /* A relay that was kept for these calls alone can go. */
        if (source == &object->relay && object->home.peer)
            object_touch(object);
        outbox_pump(object->outbox);
    }
    if (was_full)
        waiters_resume(&peer->waiters);
}

/* What ended sessions left behind is still delivered, unless it has piled up. */
static void shed_orphans(Outbox *outbox) {
    Core *core = outbox->object->core;
    LIST_FOR_EACH (letter, &outbox->letters, Letter, entry) {
        if (!letter->receipt.from || letter->receipt.from->session)
            continue;
        log_loss(core, outbox->object, letter,
                 (Failure){FAILURE_DEAD, "its session has ended, and its receiver is stuck"});
        dequeue(outbox, letter);
        letter_free(core, letter);
    }
    outbox_pump(outbox);
}

void oneway_end_session(Peer *peer) {
    Oneway *oneway = &peer->core->oneway;
    pay_all(peer);
    if (oneway->queued_cost > ONEWAY_PEER_WINDOW)
        LIST_FOR_EACH (outbox, &oneway->outboxes, Outbox, entry)
            shed_orphans(outbox);
}

static void retry_blocked(Core *core) {
    Oneway *oneway = &core->oneway;
    oneway->retry_deadline = UINT64_MAX;
    LIST_FOR_EACH (outbox, &oneway->blocked, Outbox, blocked) {
        if (outbox->retry_deadline > core->now) {
            oneway->retry_deadline = MIN(oneway->retry_deadline, outbox->retry_deadline);
            continue;
        }
        list_unlink(&outbox->blocked);
        outbox_pump(outbox);
    }
}

void oneway_run_timers(Core *core) {
    Oneway *oneway = &core->oneway;
    if (oneway->retry_deadline <= core->now)
        retry_blocked(core);
    if (oneway->debt_deadline <= core->now) {
        oneway->debt_deadline = UINT64_MAX;
        LIST_FOR_EACH (peer, &oneway->debtors, Peer, in_debt)
            pay_all(peer);
    }
}

uint64_t oneway_deadline(const Oneway *oneway) {
    return MIN(oneway->retry_deadline, oneway->debt_deadline);
}
