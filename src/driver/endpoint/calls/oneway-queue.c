#include "driver/endpoint/calls/oneway-queue.h"
#include "base/clock.h"
#include "driver/endpoint/objects/binder-node.h"
#include <errno.h>
#include <sched.h>

static const uint64_t batch_interval = 4 * NS_PER_US;

static void publish_total(Calls *calls) {
    atomic_store_explicit(&calls->waits->presence->oneway_bytes, calls->oneway_bytes,
                          memory_order_release);
}

static size_t spill_cost(const Transaction *transaction) {
    return sizeof *transaction + message_charge(&transaction->message);
}

/* The order of the two publications lets a sender count too little, but never too much. */
int oneway_charge(Transaction *transaction) {
    Calls *calls = transaction->calls;
    PeerProcess *from = transaction->from;
    const uint32_t charge = message_charge(&transaction->message);
    from->taken.oneway_bytes += charge;
    peer_publish_flow(from);
    calls->oneway_bytes += charge;
    publish_total(calls);
    const uint32_t held = from->taken.oneway_bytes - from->released.oneway_bytes;
    return held <= calls->map.size / 2 ? 0 : -EBADMSG;
}

static void drop_spill(Transaction *transaction) {
    transaction->from->spilled_bytes -= spill_cost(transaction);
    if (transaction->message.flags & TF_CLEAR_BUF)
        explicit_bzero(transaction->spill, message_size(&transaction->message));
    free(transaction->spill);
    transaction->spill = NULL;
}

static int place(Transaction *transaction, const uint8_t *bytes) {
    const int r = transaction_place(transaction, bytes);
    if (transaction->block)
        transaction->calls->mapped_oneway_bytes += message_charge(&transaction->message);
    return r;
}

static int spill(Transaction *transaction, const uint8_t *bytes) {
    transaction->spill = malloc(message_charge(&transaction->message));
    if (!transaction->spill)
        return -ENOMEM;
    memcpy(transaction->spill, bytes, message_size(&transaction->message));
    transaction->from->spilled_bytes += spill_cost(transaction);
    return peer_user_is_over_quota(transaction->from) ? -EBADMSG : 0;
}

static void give_turn(Transaction *transaction) {
    Calls *calls = transaction->calls;
    transaction->takes_turn = true;
    transaction->target->oneway_outstanding = true;
    if (transaction->spill)
        list_append(&calls->starved, &transaction->work.entry);
    else
        process_queue(calls->threads, &transaction->work);
}

static void drop_outdated(const Transaction *update) {
    LIST_FOR_EACH (old, &update->target->oneway_queue, Transaction, work.entry) {
        if (old->message.code == update->message.code &&
            old->message.flags == update->message.flags && old->from->pid == update->from->pid &&
            old->uid == update->uid) {
            transaction_free_buffer(old);
            return;
        }
    }
}

int oneway_queue(Transaction *transaction, const uint8_t *bytes) {
    Calls *calls = transaction->calls;
    BinderNode *node = transaction->target;
    /* Calls behind one on the heap stay out of the map too, or they might take the room it needs.
     */
    const bool behind_spill =
        !list_is_empty(&calls->starved) ||
        (!list_is_empty(&node->oneway_queue) &&
         CONTAINER_OF(node->oneway_queue.previous, Transaction, work.entry)->spill);
    int r = -ENOSPC;
    if (!behind_spill &&
        calls->mapped_oneway_bytes + message_charge(&transaction->message) <= calls->map.size / 2)
        r = place(transaction, bytes);
    if (r == -ENOSPC)
        r = spill(transaction, bytes);
    if (r < 0)
        return r;

    if (!node->oneway_outstanding) {
        give_turn(transaction);
        return 0;
    }
    if ((transaction->message.flags & TF_UPDATE_TXN) && (calls->broker->flags & PEER_FREEZE_BEGUN))
        drop_outdated(transaction);
    list_append(&node->oneway_queue, &transaction->work.entry);
    return 0;
}

void oneway_begin_serving(const Transaction *transaction) {
    _Atomic uint64_t *serving = &transaction->calls->waits->presence->serving_oneway;
    if (atomic_load_explicit(serving, memory_order_relaxed) != transaction->target->serial)
        atomic_store_explicit(serving, transaction->target->serial, memory_order_relaxed);
}

/* If true, senders may have left calls unannounced: fence, then read the links. */
static bool stop_serving(const BinderNode *node) {
    _Atomic uint64_t *serving = &node->tables->threads->waits->presence->serving_oneway;
    if (atomic_load_explicit(serving, memory_order_relaxed) != node->serial)
        return false;
    atomic_store_explicit(serving, 0, memory_order_relaxed);
    return true;
}

/*
 * In a stream of calls, each look at the link takes a cache line from the sender in mid-write. So
 * the link is looked at once per interval, and the calls are taken in batches.
 */
static void read_links_in_batches(Calls *calls, const BinderNode *node) {
    const uint64_t due = calls->oneway_read_at + batch_interval;
    uint64_t now = clock_now();
    if (now < due && !list_is_empty(&node->oneway_queue))
        return;
    if (calls->waits->max_spinners > 0 && calls->waits->caller_cpu != sched_getcpu())
        for (; now < due; now = clock_now())
            spin_relax();
    calls->oneway_read_at = now;
    read_links(calls->waits);
}

void oneway_end_serving(const Transaction *transaction) {
    read_links_in_batches(transaction->calls, transaction->target);
    if (!list_is_empty(&transaction->target->oneway_queue))
        return;
    stop_serving(transaction->target);
    presence_fence();
    read_links(transaction->calls->waits);
}

static void prefetch(const void *object, size_t size) {
    for (size_t at = 0; at < size; at += RING_ALIGNMENT)
        __builtin_prefetch((const uint8_t *)object + at);
    __builtin_prefetch((const uint8_t *)object + size - 1);
    /* GCC takes a function that only prefetches for one without effect, and drops its calls. */
    __asm__ volatile("");
}

/* A long queue has left the cache, so the calls that are next are fetched in stages. */
static void prefetch_queue(const Map *map, const List *queue) {
    const List *first = queue->next, *second = first->next, *third = second->next;
    if (first == queue || second == queue || third == queue)
        return;
    const Block *block = CONTAINER_OF(first, const Transaction, work.entry)->block;
    if (block)
        __builtin_prefetch(map->writable + block->offset);
    block = CONTAINER_OF(second, const Transaction, work.entry)->block;
    if (block)
        prefetch(block, sizeof *block);
    prefetch(CONTAINER_OF(third, const Transaction, work.entry), sizeof(Transaction));
}

void oneway_release(Transaction *transaction) {
    Calls *calls = transaction->calls;
    PeerProcess *from = transaction->from;
    const uint32_t charge = message_charge(&transaction->message);
    if (transaction->spill)
        drop_spill(transaction);
    if (transaction->block)
        calls->mapped_oneway_bytes -= charge;
    calls->oneway_bytes -= charge;
    publish_total(calls);
    if (from->link_id == transaction->link_id) {
        from->released.oneway_bytes += charge;
        from->released.oneway_calls++;
        peer_publish_flow(from);
    }

    if (!transaction->takes_turn)
        return;
    transaction->target->oneway_outstanding = false;
    Transaction *next = LIST_POP(&transaction->target->oneway_queue, Transaction, work.entry);
    prefetch_queue(&calls->map, &transaction->target->oneway_queue);
    if (next)
        give_turn(next);
    else if (stop_serving(transaction->target))
        calls->waits->presence_is_spent = true;
}

void oneway_feed_starved(Calls *calls) {
    LIST_FOR_EACH (transaction, &calls->starved, Transaction, work.entry) {
        const int r = place(transaction, transaction->spill);
        if (r == -ENOSPC)
            continue;
        list_unlink(&transaction->work.entry);
        if (r < 0) {
            transaction_free_buffer(transaction);
            transaction_next = LIST_FIRST_OF(&calls->starved, Transaction, work.entry);
            continue;
        }
        drop_spill(transaction);
        process_queue(calls->threads, &transaction->work);
    }
}
