#include "driver/endpoint/calls/receive.h"
#include "driver/endpoint/calls/call-trace.h"
#include "driver/endpoint/calls/incoming-fds.h"
#include "driver/endpoint/calls/oneway-queue.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/transaction-log.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/object-delivery.h"
#include "driver/endpoint/peers/root-proof.h"
#include <errno.h>

/* The label of a call that the bridge makes for somebody on another host. */
static const char remote_label[] = "remote";

enum {
    ABANDON_SEARCH = 256,
    /* An endpoint has about one useless record under way for each of its threads. */
    WASTE_PER_ROUND = 8192,
};

/* Useful records are bounded by the map. This bounds the time that the others can take. */
static int count_waste(PeerProcess *peer) {
    if (peer->waste_round != peer->peers->waits->inbox.round)
        peer->waste = 0;
    peer->waste_round = peer->peers->waits->inbox.round;
    return ++peer->waste > WASTE_PER_ROUND ? -EBADMSG : 0;
}

static bool read_message(Message *message, const Record *record) {
    if (record->size < sizeof *message)
        return false;
    memcpy(message, record->body, sizeof *message);
    return (message->data_size | message->offsets_size | message->buffers_size) <
               2 * MAP_SIZE_LIMIT &&
           (message->offsets_size | message->buffers_size) % sizeof(uint64_t) == 0 &&
           message_size(message) + message->ancestor_count * sizeof(Ancestor) ==
               record->size - sizeof *message &&
           (message->ancestor_count == 0 || !(message->flags & TF_ONE_WAY)) &&
           message->fd_count <= MAX_QUEUED_FDS;
}

static int take_fds(Transaction *transaction) {
    PeerProcess *from = transaction->from;
    Calls *calls = transaction->calls;
    const size_t count = transaction->message.fd_count;
    from->taken.fds += (uint32_t)count;
    if (from->taken.fds - from->released.fds > MAX_QUEUED_FDS)
        return -EBADMSG;
    const int r = incoming_fds_fetch(transaction);
    from->unread_fds += transaction->fd_count;
    calls->peers->unread_fds += (uint32_t)transaction->fd_count;
    peer_publish_fds(from);
    if (r == 0 && peer_fds_are_scarce(calls->peers) && peer_user_is_over_quota(from))
        return -EMFILE;
    return r;
}

static void identify_sender(Transaction *transaction) {
    PeerProcess *from = transaction->from;
    const NameSpaces *spaces = &from->peers->name_spaces;
    const bool is_remote = transaction->message.uid != UID_UNMAPPED && (from->flags & PEER_BRIDGE);
    transaction->uid = is_remote ? transaction->message.uid : from->uid;
    transaction->seen_uid = name_spaces_uid(spaces, transaction->uid);
    if (is_remote || transaction->uid != 0)
        return;
    transaction->uid = root_check(from);
    if (transaction->seen_uid != UID_OUTSIDE)
        transaction->seen_uid = name_spaces_uid(spaces, transaction->uid);
}

/* Gathers all that comes with the message, whatever is to become of it. */
static int take_attachments(Transaction *transaction) {
    PeerProcess *from = transaction->from;
    const Message *message = &transaction->message;
    int r = transaction->kind == CALL_ONEWAY ? oneway_charge(transaction) : 0;
    if (message->has_ticket)
        transaction->delivery = delivery_claim(from, message->id);
    if (r == 0 && message->fd_count > 0)
        r = take_fds(transaction);
    identify_sender(transaction);
    return r == 0 && transaction->calls->map.length == 0 ? -ESRCH : r;
}

static void trace_arrival(Transaction *transaction, const uint8_t *bytes) {
    CallTrace *trace = trace_incoming(transaction, bytes);
    if (transaction->kind == CALL_ONEWAY)
        trace_end_sent(trace);
    else
        transaction->trace = trace;
}

static int admit_call(Transaction *transaction, const uint8_t *bytes) {
    Calls *calls = transaction->calls;
    PeerProcess *from = transaction->from;
    const Message *message = &transaction->message;
    BinderNode *node = node_find_callable(calls->tables, from, message->target);
    if (!node) /* The bridge retires nodes, and a call may have crossed that. */
        return calls->broker->flags & PEER_BRIDGE ? -ESRCH : -EINVAL;
    if (message->fd_count > 0 && !(node->flags & FLAT_BINDER_FLAG_ACCEPTS_FDS))
        return -EPERM;
    if (transaction->kind == CALL_TWO_WAY && (calls->broker->flags & PEER_FREEZE_BEGUN))
        return -EHOSTDOWN;
    if (node->flags & FLAT_BINDER_FLAG_TXN_SECURITY_CTX)
        transaction->label = message->uid != UID_UNMAPPED && (from->flags & PEER_BRIDGE)
                                 ? remote_label
                                 : from->label;
    transaction_set_target(transaction, node);
    if (UNLIKELY(calls->tracing))
        trace_arrival(transaction, bytes);
    if (transaction->kind == CALL_ONEWAY)
        return oneway_queue(transaction, bytes);

    const int r = transaction_place(transaction, bytes);
    if (r < 0)
        return r;
    list_append(&from->incoming, &transaction->in_caller);
    if (message->ancestor_count > 0)
        memcpy(transaction->ancestors, bytes + message_size(message),
               message->ancestor_count * sizeof(Ancestor));
    transaction->nested_in = call_find_waiting(transaction);
    if (transaction->nested_in) {
        transaction->nested_in->has_nested = true;
        thread_queue(transaction->nested_in->thread, &transaction->work);
    } else {
        process_queue(calls->threads, &transaction->work);
    }
    return 0;
}

static int admit_reply(Transaction *transaction, Call *call, const uint8_t *bytes) {
    if (!call)
        return -ENOENT;
    if (transaction->message.fd_count > 0 && !(call->flags & TF_ACCEPT_FDS))
        return -EPERM;
    const int r = transaction_place(transaction, bytes);
    if (r < 0)
        return r;
    if (UNLIKELY(call->trace))
        trace_end_reply(call->trace, &transaction->message, bytes);
    call_succeed(call, transaction);
    return 0;
}

static FailureReason reason_for(int error) {
    if (error == -EHOSTDOWN)
        return (FailureReason){OUTCOME_FROZEN, 0};
    return (FailureReason){error == -ESRCH ? OUTCOME_DEAD : OUTCOME_FAILED, -error};
}

static void refuse_call(PeerProcess *peer, const Message *message, int error) {
    const FailureReason reason = reason_for(error);
    /* The kernel finds no room for a descriptor only after it has accepted the call. */
    const bool accepted = error == -EMFILE;
    const Failure failure = {
        .call = {.chain = message->chain, .id = message->id},
        .outcome = (uint8_t)reason.outcome,
        .refused = !accepted,
        .error = accepted ? 0 : (uint16_t)reason.error,
    };
    peer_send(peer, MESSAGE_FAILURE, &failure, sizeof failure);
}

static int receive_message(Calls *calls, PeerProcess *peer, const Record *record) {
    Message message;
    if (!read_message(&message, record))
        return -EBADMSG;
    CallKind kind = message.flags & TF_ONE_WAY ? CALL_ONEWAY : CALL_TWO_WAY;
    Call *call = NULL;
    if (record->type == MESSAGE_REPLY) {
        kind = CALL_REPLY;
        call = call_find(calls, peer, message.chain, (uint32_t)message.target);
    }
    Transaction *transaction = transaction_new(calls, peer, kind, &message, record->stamp);
    if (!transaction)
        return -EBADMSG; /* without memory the link's counts cannot be kept true */
    transaction_log_arrival(transaction);

    const uint8_t *bytes = record->body + sizeof message;
    int r = take_attachments(transaction);
    if (r == 0)
        r = kind == CALL_REPLY ? admit_reply(transaction, call, bytes)
                               : admit_call(transaction, bytes);
    if (message.flags & TF_CLEAR_BUF)
        explicit_bzero((uint8_t *)bytes, message_size(&message));
    if (r == 0)
        return 0;

    transaction_discard(transaction, reason_for(r));
    if (r == -EBADMSG)
        return r;
    if (call)
        call_fail(call, reason_for(r), false);
    else if (kind == CALL_TWO_WAY)
        refuse_call(peer, &message, r);
    return kind == CALL_ONEWAY && r == -ESRCH ? 0 : count_waste(peer);
}

static bool read_exactly(void *to, size_t size, const Record *record) {
    if (record->size == size)
        memcpy(to, record->body, size);
    return record->size == size;
}

static int receive_failure(Calls *calls, PeerProcess *peer, const Record *record) {
    Failure failure;
    if (!read_exactly(&failure, sizeof failure, record) || failure.outcome > OUTCOME_FROZEN)
        return -EBADMSG;
    Call *call = call_find(calls, peer, failure.call.chain, failure.call.id);
    if (call)
        call_fail(call, (FailureReason){(Outcome)failure.outcome, failure.error}, failure.refused);
    return call ? 0 : count_waste(peer);
}

static int receive_abandon(PeerProcess *peer, const Record *record) {
    CallKey key;
    if (!read_exactly(&key, sizeof key, record))
        return -EBADMSG;
    /* Missing it only costs a reply that nobody reads, so the search is short. */
    List *entry = peer->incoming.previous;
    for (int looked = 0; looked < ABANDON_SEARCH && entry != &peer->incoming; looked++) {
        if (CONTAINER_OF(entry, Transaction, in_caller)->message.id == key.id) {
            list_unlink(entry);
            return 0;
        }
        entry = entry->previous;
    }
    return count_waste(peer);
}

static int receive_discard(PeerProcess *peer, const Record *record) {
    uint32_t count = 0;
    if (!read_exactly(&count, sizeof count, record) || count > MAX_QUEUED_FDS)
        return -EBADMSG;
    return incoming_fds_discard(peer, count) == -EBADMSG ? -EBADMSG : count_waste(peer);
}

int receive_record(Calls *calls, PeerProcess *peer, const Record *record) {
    switch (record->type) {
    case MESSAGE_CALL:
    case MESSAGE_REPLY:
        return receive_message(calls, peer, record);
    case MESSAGE_FAILURE:
        return receive_failure(calls, peer, record);
    case MESSAGE_ABANDON:
        return receive_abandon(peer, record);
    case MESSAGE_DISCARD_FDS:
        return receive_discard(peer, record);
    case MESSAGE_PROOF:
        return root_take_proof(peer) < 0 ? -EBADMSG : count_waste(peer);
    default:
        return -EBADMSG;
    }
}
