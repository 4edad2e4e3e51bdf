#include "driver/endpoint/calls/outgoing-call.h"
#include "base/clock.h"
#include "driver/endpoint/calls/call-trace.h"
#include "driver/endpoint/calls/transaction-log.h"
#include "driver/endpoint/calls/transaction.h"
#include <sched.h>

enum {
    LOOKS_PER_CLOCK = 8
};

static const uint64_t quick = 3 * NS_PER_US;
static const uint64_t still_watching = 10 * NS_PER_US;

static uint64_t rotate(uint64_t word, unsigned bits) {
    return word << bits | word >> (64 - bits);
}

static inline void sip_round(uint64_t v[4]) {
    v[0] += v[1];
    v[2] += v[3];
    v[1] = rotate(v[1], 13) ^ v[0];
    v[3] = rotate(v[3], 16) ^ v[2];
    v[0] = rotate(v[0], 32) + v[3];
    v[2] += v[1];
    v[1] = rotate(v[1], 17) ^ v[2];
    v[3] = rotate(v[3], 21) ^ v[0];
    v[2] = rotate(v[2], 32);
}

/* SipHash's rounds over a counter: who has seen some chain ids must not guess the next. */
uint64_t call_draw_chain(Calls *calls) {
    const uint64_t *key = calls->secret;
    const uint64_t counter = ++calls->broker->last_serial;
    uint64_t v[4] = {key[0], key[1], key[2], key[3] ^ counter};
    sip_round(v);
    v[0] ^= counter;
    v[2] ^= 0xff;
    for (int i = 0; i < 4; i++)
        sip_round(v);
    return v[0] ^ v[1] ^ v[2] ^ v[3];
}

size_t call_list_ancestors(const Thread *thread, Ancestor ancestors[MAX_ANCESTORS]) {
    if (!thread->stack)
        return 0;
    const Transaction *served = CONTAINER_OF(thread->stack, Transaction, stack_entry);
    size_t count = 0;
    ancestors[count++] = (Ancestor){served->from->id, served->message.chain};
    for (size_t i = 0; i < served->message.ancestor_count && count < MAX_ANCESTORS; i++) {
        const Ancestor *ancestor = &served->ancestors[i];
        if (ancestor->proc != served->from->id && ancestor->proc != thread->threads->broker->id)
            ancestors[count++] = *ancestor;
    }
    return count;
}

static List *bucket(Calls *calls, uint64_t chain) {
    return &calls->awaiting[chain % CALL_BUCKETS];
}

void call_start(Calls *calls, Call *call, Thread *thread, PeerProcess *peer, const Message *message,
                uint32_t handle, uint64_t stamp) {
    /* Member by member, since clearing the links first would slow every call down. */
    call->stack_entry = (StackEntry){.below = thread->stack, .outgoing = true};
    call->calls = calls;
    call->thread = thread;
    call->peer = peer;
    call->key = (CallKey){.chain = message->chain, .id = message->id};
    call->serial = message->target;
    call->stamp = stamp;
    call->handle = handle;
    call->code = message->code;
    call->flags = message->flags;
    call->size = message->data_size;
    call->reply = NULL;
    call->failure = 0;
    call->saved = NULL;
    call->trace = NULL;
    call->has_nested = false;
    work_init(&call->accepted, WORK_ACCEPTED);
    work_init(&call->result, WORK_RESULT);
    thread->stack = &call->stack_entry;
    list_append(&peer->calls, &call->in_peer);
    list_prepend(bucket(calls, message->chain), &call->in_bucket);
    thread_queue_quietly(thread, &call->accepted);
}

Call *call_find(Calls *calls, const PeerProcess *peer, uint64_t chain, uint32_t id) {
    LIST_FOR_EACH (call, bucket(calls, chain), Call, in_bucket)
        if (call->key.id == id && call->peer == peer)
            return call;
    return NULL;
}

Call *call_find_waiting(const Transaction *transaction) {
    for (size_t i = 0; i < transaction->message.ancestor_count; i++) {
        const Ancestor *ancestor = &transaction->ancestors[i];
        if (ancestor->proc != transaction->calls->broker->id)
            continue;
        LIST_FOR_EACH (call, bucket(transaction->calls, ancestor->chain), Call, in_bucket)
            if (call->key.chain == ancestor->chain)
                return call->has_nested ? NULL : call;
    }
    return NULL;
}

static void queue_result_if_due(Call *call) {
    if (call->peer || call->has_nested)
        return;
    call->thread->stack = call->stack_entry.below;
    thread_queue(call->thread, &call->result);
}

static void stop_waiting(Call *call) {
    list_unlink(&call->in_peer);
    list_unlink(&call->in_bucket);
    call->peer = NULL;
}

bool call_expects_quick_reply(const PeerProcess *peer) {
    return peer->quick_until != 0 &&
           peer->peers->waits->spinners < peer->peers->waits->max_spinners &&
           list_is_empty(&peer->calls) && peer->link.cpu != sched_getcpu();
}

bool call_catch_reply(const Call *call) {
    Calls *calls = call->calls;
    if (call->stamp > call->peer->quick_until)
        return false;
    for (unsigned looks = 1; looks % LOOKS_PER_CLOCK != 0 || clock_now() - call->stamp < quick;
         looks++) {
        if (inbox_is_pending(&calls->waits->inbox)) {
            read_links_now(calls->waits);
            return !call->peer;
        }
        spin_relax();
    }
    return false;
}

void call_succeed(Call *call, Transaction *reply) {
    const bool was_quick =
        reply->stamp - call->stamp < quick && message_size(&reply->message) <= SMALL_MESSAGE;
    PeerProcess *peer = call->peer;
    peer->quick_until = was_quick ? reply->stamp + still_watching : 0;
    spin_note_rivals(&peer->peers->waits->spins[WAIT_REPLY],
                     reply->message.id - peer->last_reply_id, reply->stamp - peer->last_reply_stamp,
                     call->stamp);
    peer->last_reply_id = reply->message.id;
    peer->last_reply_stamp = reply->stamp;
    call->reply = reply;
    stop_waiting(call);
    queue_result_if_due(call);
}

void call_fail(Call *call, FailureReason reason, bool refused) {
    Thread *thread = call->thread;
    const Message message = {.id = call->key.id, .code = call->code, .data_size = call->size};
    transaction_log_failure(call->calls, thread, CALL_TWO_WAY, &message, call->peer, call->handle,
                            reason);
    trace_end_failure(call->trace, reason);
    call->failure = outcome_command(reason.outcome);
    if ((refused || reason.error != 0) && thread->error.command == BR_OK)
        thread->error = (struct binder_extended_error){call->key.id, call->failure, -reason.error};
    if (refused)
        list_unlink(&call->accepted.entry);
    stop_waiting(call);
    queue_result_if_due(call);
}

void call_end_nested(Call *call) {
    call->has_nested = false;
    queue_result_if_due(call);
}

void call_abandon(Call *call) {
    trace_end_abandoned(call->trace);
    peer_send(call->peer, MESSAGE_ABANDON, &call->key, sizeof call->key);
    list_unlink(&call->accepted.entry);
    stop_waiting(call);
    call->thread->stack = call->stack_entry.below;
    call_free(call);
}

void call_free(Call *call) {
    if (call->reply)
        transaction_free_buffer(call->reply);
    if (UNLIKELY(call->saved))
        free(call->saved);
    counted_free(call->calls->counts, KIND_CALL, call);
}
