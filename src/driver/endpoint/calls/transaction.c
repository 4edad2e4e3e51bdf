#include "driver/endpoint/calls/transaction.h"
#include "driver/endpoint/calls/call-trace.h"
#include "driver/endpoint/calls/incoming-fds.h"
#include "driver/endpoint/calls/incoming-objects.h"
#include "driver/endpoint/calls/oneway-queue.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/object-delivery.h"
#include <errno.h>
#include <sys/resource.h>

enum {
    /* Plenty of room is told in whole steps, so that small calls leave its cache line alone. */
    ROOM_STEP = 4096,
    EXACT_ROOM_BELOW = 4 * ROOM_STEP,
};

Transaction *transaction_new(Calls *calls, PeerProcess *from, CallKind kind, const Message *message,
                             uint64_t stamp) {
    Transaction *transaction =
        message->ancestor_count == 0
            ? free_list_take(&calls->spare_transactions, sizeof *transaction)
            : malloc(sizeof *transaction + message->ancestor_count * sizeof(Ancestor));
    if (!transaction)
        return NULL;
    calls->counts->made[KIND_TRANSACTION]++;
    *transaction = (Transaction){
        .calls = calls,
        .kind = kind,
        .message = *message,
        .from = peer_pin(from),
        .link_id = from->link_id,
        .stamp = stamp,
        .has_buffer = true,
        .needs_answer = kind == CALL_TWO_WAY,
    };
    work_init(&transaction->work, WORK_TRANSACTION);
    list_init(&transaction->in_caller);
    list_init(&transaction->in_exposed);
    list_append(&calls->transactions, &transaction->in_endpoint);
    return transaction;
}

void transaction_set_target(Transaction *transaction, BinderNode *node) {
    transaction->target = node;
    node_hold(node, true);
    node->pending_calls++;
    ++*(transaction->kind == CALL_ONEWAY ? &node->oneway_calls : &node->calls);
}

void transaction_publish_room(Calls *calls) {
    const uint32_t free_bytes = calls->map.free_bytes;
    const uint32_t room =
        free_bytes < EXACT_ROOM_BELOW ? free_bytes : ALIGN_UP(free_bytes, ROOM_STEP);
    if (atomic_load_explicit(&calls->waits->presence->room, memory_order_relaxed) != room)
        atomic_store_explicit(&calls->waits->presence->room, room, memory_order_relaxed);
}

int transaction_place(Transaction *transaction, const uint8_t *bytes) {
    Calls *calls = transaction->calls;
    const Message *message = &transaction->message;
    const size_t size = message_size(message);
    const size_t label_size = transaction->label ? strlen(transaction->label) + 1 : 0;
    const uint32_t needed = MAX((uint32_t)(size + pad8(label_size)), message_charge(message));
    transaction->block = map_allocate(&calls->map, needed, transaction);
    if (!transaction->block)
        return -ENOSPC;
    transaction_publish_room(calls);

    uint8_t *copy = calls->map.writable + transaction->block->offset;
    memcpy(copy, bytes, size);
    if (transaction->label)
        memcpy(copy + size, transaction->label, label_size);
    if (message->offsets_size == 0 && !transaction->delivery && transaction->fd_count == 0)
        return 0;
    return incoming_objects_fill(transaction);
}

/* From here on the descriptors are the program's business, and the sender may queue more. */
static void pass_on_fds(Transaction *transaction) {
    PeerProcess *from = transaction->from;
    from->unread_fds -= transaction->fd_count;
    transaction->calls->peers->unread_fds -= (uint32_t)transaction->fd_count;
    if (from->link_id == transaction->link_id)
        from->released.fds += transaction->message.fd_count;
    peer_publish_fds(from);
}

/* Only root can have any nice value; anybody else's claim to a raised one is checked. */
static int callers_nice(const Transaction *transaction) {
    const int claimed = (int)transaction->message.nice;
    if (LIKELY(claimed >= 0) || transaction->uid == 0)
        return claimed;
    errno = 0;
    const int actual = getpriority(PRIO_PROCESS, (id_t)transaction->from->pid);
    return errno == 0 && transaction->calls->broker->shares_pids ? MAX(claimed, MIN(actual, 0)) : 0;
}

static void adopt_priority(Transaction *transaction, Thread *thread) {
    const int weakest = (int)(transaction->target->flags & FLAT_BINDER_FLAG_PRIORITY_MASK);
    const int own = transaction->saved_nice = priority_get(&thread->priority);
    const int wanted = transaction->kind == CALL_ONEWAY ? own : callers_nice(transaction);
    if (MIN(wanted, weakest) != own)
        priority_set(&thread->priority, MIN(wanted, weakest));
}

void transaction_read(Transaction *transaction, Thread *thread,
                      struct binder_transaction_data_secctx *out) {
    const Message *message = &transaction->message;
    const BinderNode *target = transaction->target;
    const uintptr_t address =
        (uintptr_t)transaction->calls->map.readable + transaction->block->offset;
    /* The bridge brings up to date the files of whichever process sends it a parcel. */
    const bool tells_pid =
        transaction_has_caller(transaction) || (transaction->calls->broker->flags & PEER_BRIDGE);
    out->transaction_data = (struct binder_transaction_data){
        .target.ptr = target ? target->pointer : 0,
        .cookie = target ? target->cookie : 0,
        .code = message->code,
        .flags = message->flags,
        .sender_pid = tells_pid ? transaction->from->seen_pid : 0,
        .sender_euid = transaction->seen_uid,
        .data_size = message->data_size,
        .offsets_size = message->offsets_size,
        .data.ptr = {.buffer = address, .offsets = address + pad8(message->data_size)},
    };
    out->secctx = transaction->label ? address + message_size(message) : 0;

    transaction->read = true;
    map_index(&transaction->calls->map, transaction->block);
    if (message->fd_count > 0)
        pass_on_fds(transaction);
    if (target && !thread->is_virtual)
        adopt_priority(transaction, thread);
    if (transaction->kind == CALL_ONEWAY)
        oneway_begin_serving(transaction);
    if (transaction->kind == CALL_TWO_WAY) {
        if (!list_is_empty(&thread->threads->work))
            transaction->read_at = wake_throttle_note_read(&thread->threads->waits->throttle);
        transaction->server = thread;
        transaction->stack_entry.below = thread->stack;
        thread->stack = &transaction->stack_entry;
    }
}

static void free_if_done(Transaction *transaction) {
    if (transaction->has_buffer || transaction->needs_answer)
        return;
    list_unlink(&transaction->in_endpoint);
    peer_unpin(transaction->from);
    transaction->calls->counts->freed[KIND_TRANSACTION]++;
    free_list_give(&transaction->calls->spare_transactions, transaction);
}

static void release_fds(Transaction *transaction) {
    if (!transaction->read)
        pass_on_fds(transaction);
    incoming_fds_free(transaction);
}

void transaction_free_buffer(Transaction *transaction) {
    Calls *calls = transaction->calls;
    Block *block = transaction->block;
    list_unlink(&transaction->work.entry);
    if (transaction->message.fd_count > 0)
        release_fds(transaction);
    if (block) {
        if (transaction->message.flags & TF_CLEAR_BUF)
            explicit_bzero(calls->map.writable + block->offset, block->size);
        map_release(&calls->map, block);
        transaction_publish_room(calls);
    }
    if (transaction->kind == CALL_ONEWAY)
        oneway_release(transaction);
    if (transaction->target)
        node_end_call(transaction->target);
    if (transaction->delivery)
        delivery_free(calls->tables, transaction->delivery);
    transaction->has_buffer = false;
    free_if_done(transaction);
}

static void end_call(Transaction *transaction) {
    if (transaction->server)
        transaction->server->stack = transaction->stack_entry.below;
    list_unlink(&transaction->in_caller);
    transaction->needs_answer = false;
    if (transaction->nested_in)
        call_end_nested(transaction->nested_in);
}

void transaction_answered(Transaction *transaction) {
    end_call(transaction);
    free_if_done(transaction);
}

static void send_failure(const Transaction *transaction, FailureReason reason) {
    const Failure failure = {
        .call = {.chain = transaction->message.chain, .id = transaction->message.id},
        .outcome = (uint8_t)reason.outcome,
        .error = (uint16_t)reason.error,
    };
    trace_end_failure(transaction->trace, reason);
    if (transaction_has_caller(transaction))
        peer_send(transaction->from, MESSAGE_FAILURE, &failure, sizeof failure);
}

void transaction_fail(Transaction *transaction, FailureReason reason) {
    send_failure(transaction, reason);
    transaction_answered(transaction);
}

void transaction_discard(Transaction *transaction, FailureReason reason) {
    if (transaction->needs_answer) {
        send_failure(transaction, reason);
        end_call(transaction);
    }
    transaction_free_buffer(transaction);
}

void transaction_free_all(Calls *calls) {
    Transaction *transaction;
    while ((transaction = LIST_POP(&calls->transactions, Transaction, in_endpoint)))
        transaction_discard(transaction, (FailureReason){OUTCOME_DEAD, 0});
    free_list_deinit(&calls->spare_transactions);
}
