#include "driver/endpoint/calls/send.h"
#include "base/clock.h"
#include "base/socket.h"
#include "driver/endpoint/calls/call-trace.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/outgoing-objects.h"
#include "driver/endpoint/calls/transaction-log.h"
#include "driver/endpoint/calls/transaction.h"
#include "driver/endpoint/memory/address-probe.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/peers/oneway-allowance.h"
#include "driver/endpoint/peers/root-proof.h"
#include <errno.h>
#include <sched.h>

enum {
    /* The share of its map that may wait on the link for the receiver to finish a oneway call. */
    UNANNOUNCED_SHARE = 16,
};

/* How long a receiver that has just left the driver gets to come back before its doorbell rings. */
static const uint64_t grace = 3 * NS_PER_US;

/* One transaction on its way out. A step that fails sets `reason` and returns false. */
typedef struct Sending {
    Thread *thread;
    Calls *calls;
    const struct binder_transaction_data *data;
    CallKind kind;
    Message message;
    PeerProcess *peer; /* pinned */
    uint64_t link_id;
    bool holds_handle;
    uint32_t target_flags; /* ObjectFlags */
    OutgoingObjects outgoing;
    uint32_t completion;
    uint64_t stamp;
    FailureReason reason;
} Sending;

static bool fail(Sending *sending, int error) {
    sending->reason = (FailureReason){OUTCOME_FAILED, error};
    return false;
}

static bool fail_as_dead(Sending *sending, int error) {
    sending->reason = (FailureReason){OUTCOME_DEAD, error};
    return false;
}

/* A socket whose other end closes during the very write gives ECONNRESET, and not EPIPE. */
static bool fail_by_broker(Sending *sending, int r) {
    return r == -EPIPE || r == -ECONNRESET || r == -ECONNREFUSED ? fail_as_dead(sending, EINVAL)
                                                                 : fail(sending, -r);
}

static bool fail_by_socket(Sending *sending, int r) {
    return fail_by_broker(sending, r == -EAGAIN || r == -ETOOMANYREFS ? -ENOSPC : r);
}

static int send_socket_pair(Link *link) {
    int proof[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, proof) < 0)
        return -errno;
    const int r = link_send_fds(link, proof, 1);
    close(proof[0]);
    close(proof[1]);
    return r;
}

int send_identity(Calls *calls) {
    Program *program = calls->waits->program;
    Link *link = &calls->broker->link;
    const uid_t uid = program_uid(program);
    if (LIKELY(uid == calls->broker->uid) || !link_is_open(link))
        return 0;
    const int r = program ? program->calls->prove_uid(program, link) : send_socket_pair(link);
    /* Until that has worked, every message tries again, and none may go under the old uid. */
    calls->broker->checks_uid |= r < 0;
    if (r < 0)
        return -EMFILE;
    calls->broker->uid = uid;
    root_check_visibility(calls->peers);
    broker_request(calls->broker, REQUEST_IDENTITY, (Request){0}, NULL, 0, NULL);
    return 0;
}

static bool find_manager(Sending *sending, Object *target) {
    Calls *calls = sending->calls;
    *target = calls->peers->manager;
    if (target->node.proc != 0)
        return true;
    Answer answer;
    const int r =
        broker_request(calls->broker, REQUEST_FIND_MANAGER, (Request){0}, NULL, 0, &answer);
    if (r < 0)
        return fail_by_broker(sending, r == -ENOENT ? -EPIPE : r);
    *target = (Object){.node = answer.node, .flags = answer.a};
    calls->peers->manager_keeps_names = answer.b;
    return true;
}

static bool find_node(Sending *sending, Object *target) {
    BinderRef *ref = ref_find(sending->calls->tables, sending->data->target.handle);
    if (!ref || ref->strong == 0)
        return fail(sending, EINVAL);
    if (ref->flags & OBJECT_DEAD)
        return fail_as_dead(sending, EINVAL);
    /* Another thread's release must not reach the owner ahead of this call. */
    ref->strong++;
    sending->holds_handle = true;
    sending->peer = peer_pin(ref->owner);
    *target = (Object){.node = ref->node, .flags = ref->flags};
    return true;
}

static bool may_start_call(const Thread *thread) {
    const Work *first = LIST_FIRST_OF(&thread->work, Work, entry);
    if (first && (first->type == WORK_TRANSACTION ||
                  (first->type == WORK_RESULT && CONTAINER_OF(first, const Call, result)->reply)))
        return false;
    return !thread->stack || !thread->stack->outgoing;
}

static bool address_call(Sending *sending) {
    Calls *calls = sending->calls;
    const bool to_manager = sending->data->target.handle == 0;
    Object target;
    if (!(to_manager ? find_manager(sending, &target) : find_node(sending, &target)))
        return false;
    if (!sending->peer)
        sending->peer = peer_get(calls->peers, target.node.proc);
    if (!sending->peer)
        return fail(sending, ENOMEM);
    if (sending->kind == CALL_TWO_WAY && !may_start_call(sending->thread))
        return fail(sending, EPROTO);
    if (UNLIKELY(!link_is_open(&sending->peer->link))) {
        const int r = peer_connect(sending->peer, target.node,
                                   sending->kind == CALL_TWO_WAY && !calls->waits->driven);
        if (r < 0)
            return fail_by_broker(sending, r);
    }
    if (to_manager)
        calls->peers->manager = target;

    sending->target_flags = target.flags;
    sending->message.target = target.node.serial;
    if (sending->kind == CALL_TWO_WAY) {
        sending->message.chain = call_draw_chain(calls);
        if (!sending->thread->is_virtual)
            sending->message.nice = (int8_t)priority_get(&sending->thread->priority);
    }
    return true;
}

static bool address_reply(Sending *sending, const Transaction *call) {
    if (!sending->thread->is_virtual)
        priority_set(&sending->thread->priority, call->saved_nice);
    if (!transaction_has_caller(call))
        return fail_as_dead(sending, 0);
    sending->peer = peer_pin(call->from);
    sending->target_flags = call->message.flags & TF_ACCEPT_FDS ? OBJECT_ACCEPTS_FDS : 0;
    sending->message.target = call->message.id;
    sending->message.chain = call->message.chain;
    return true;
}

static bool check_room(Sending *sending) {
    const Presence *presence = sending->peer->link.presence;
    const uint32_t map_size = atomic_load_explicit(&presence->map_size, memory_order_relaxed);
    const uint32_t charge = message_charge(&sending->message);
    const bool oneway = sending->kind == CALL_ONEWAY;
    if (map_size == 0)
        return fail_as_dead(sending, ESRCH);
    /* A oneway call to a proxy must fit its final receiver, since nobody can report it later. */
    const uint32_t final_size = oneway ? object_flags_get_map(sending->target_flags) : 0;
    if (charge > MIN(map_size, final_size ? final_size : MAP_SIZE_LIMIT) / (oneway ? 2 : 1))
        return fail(sending, sending->calls->waits->driven ? EMSGSIZE : ENOSPC);
    if (oneway)
        sending->stamp = clock_now();
    if (charge > atomic_load_explicit(&presence->room, memory_order_relaxed) ||
        (oneway && ((sending->target_flags & OBJECT_REFUSES_ONEWAY) ||
                    !allowance_has_room(sending->peer, charge, map_size, sending->stamp))))
        return fail(sending, ENOSPC);
    return true;
}

static bool check_frozen(Sending *sending) {
    const bool oneway = sending->kind == CALL_ONEWAY;
    if (LIKELY(!(sending->peer->flags & PEER_FREEZE_BEGUN)) || sending->kind == CALL_REPLY)
        return true;
    if (!broker_is_backed_up(sending->calls->broker))
        broker_notify(sending->calls->broker, REQUEST_FROZEN_CALL,
                      (Request){.node.proc = sending->peer->id, .a = oneway}, NULL, 0);
    sending->completion = ABI_BR_TRANSACTION_PENDING_FROZEN;
    sending->reason = (FailureReason){OUTCOME_FROZEN, 0};
    return oneway;
}

static bool prepare(Sending *sending, uint64_t buffers_size) {
    const struct binder_transaction_data *data = sending->data;
    Message *message = &sending->message;
    if (data->data_size > INT64_MAX || data->offsets_size > INT64_MAX || buffers_size > INT64_MAX)
        return fail(sending, EINVAL);
    message->data_size = (uint32_t)MIN(data->data_size, MAP_SIZE_LIMIT + 1);
    message->offsets_size = (uint32_t)MIN(data->offsets_size, MAP_SIZE_LIMIT + 1);
    message->buffers_size = (uint32_t)MIN(buffers_size, MAP_SIZE_LIMIT + 1);
    sending->link_id = sending->peer->link_id;
    if (!check_room(sending))
        return false;
    if (!probe_readable(data->data.ptr.offsets, data->offsets_size))
        return fail(sending, EFAULT);
    if ((data->offsets_size | buffers_size) % sizeof(uint64_t) != 0)
        return fail(sending, EINVAL);
    if (!probe_readable(data->data.ptr.buffer, data->data_size))
        return fail(sending, EFAULT);
    if (data->offsets_size > 0) {
        const int r = outgoing_objects_init(&sending->outgoing, sending->calls, data, message,
                                            sending->target_flags & OBJECT_ACCEPTS_FDS);
        if (r < 0)
            return fail(sending, -r);
        message->fd_count = (uint16_t)sending->outgoing.fd_count;
    }
    return check_frozen(sending);
}

static bool translate(Sending *sending) {
    const OutgoingObjects *outgoing = &sending->outgoing;
    const PeerProcess *peer = sending->peer;
    if (outgoing->object_count == 0)
        return true;
    const int r =
        broker_request(sending->calls->broker, REQUEST_TRANSLATE,
                       (Request){.node.proc = peer->id, .a = sending->message.id},
                       outgoing->objects, outgoing->object_count * sizeof *outgoing->objects, NULL);
    if (r < 0)
        return fail_by_broker(sending, r);
    sending->message.has_ticket = true;
    if (!link_is_open(&peer->link) || peer->link_id != sending->link_id)
        return fail_as_dead(sending, EINVAL);
    return check_room(sending);
}

static bool prove(Sending *sending) {
    const Presence *presence = sending->peer->link.presence;
    /* Nobody can look up a process that is outside the broker's pid name space. */
    if (LIKELY(!atomic_load_explicit(&presence->wants_proof, memory_order_relaxed) &&
               sending->peer->peers->broker->pid != 0))
        return true;
    const int r = root_prove(sending->peer);
    return r == 0 || fail_by_socket(sending, r);
}

static bool send_fds(Sending *sending) {
    PeerProcess *peer = sending->peer;
    const OutgoingObjects *outgoing = &sending->outgoing;
    const uint32_t queued = peer->sent.fds - atomic_load_explicit(&peer->link.theirs->fds_passed_on,
                                                                  memory_order_acquire);
    if (queued + outgoing->fd_count > MAX_QUEUED_FDS ||
        (sending->kind == CALL_ONEWAY &&
         !allowance_has_room_for_fds(peer, sending->message.fd_count)))
        return fail(sending, ENOSPC);
    for (uint32_t sent = 0; sent < outgoing->fd_count; sent += SOCKET_MAX_FDS) {
        const int r = link_send_fds(&peer->link, outgoing->fds + sent,
                                    MIN(outgoing->fd_count - sent, SOCKET_MAX_FDS));
        if (r == 0)
            continue;
        if (sent > 0)
            peer_send(peer, MESSAGE_DISCARD_FDS, &sent, sizeof sent);
        return fail_by_socket(sending, r);
    }
    peer->sent.fds += (uint32_t)outgoing->fd_count;
    return true;
}

static bool publish(Sending *sending) {
    Ring *ring = &sending->peer->link.out;
    Message *message = &sending->message;
    Ancestor ancestors[MAX_ANCESTORS];
    if (sending->kind == CALL_TWO_WAY)
        message->ancestor_count = call_list_ancestors(sending->thread, ancestors) & MAX_ANCESTORS;
    const size_t size = message_size(message);
    const size_t whole = sizeof *message + size + message->ancestor_count * sizeof *ancestors;
    uint8_t *body = ring_reserve(ring, whole,
                                 sending->kind == CALL_ONEWAY ? ONEWAY_HEADROOM : MESSAGE_HEADROOM);
    if (!body)
        return fail(sending, ENOSPC);
    if (message->fd_count > 0 && !send_fds(sending))
        return false;

    /* The reader watches the first cache line, so that is written last. */
    if (sending->outgoing.bytes)
        memcpy(body + sizeof *message, sending->outgoing.bytes, size);
    else
        outgoing_objects_copy(body + sizeof *message, sending->data, message);
    if (message->ancestor_count > 0)
        memcpy(body + sizeof *message + size, ancestors,
               message->ancestor_count * sizeof *ancestors);
    memcpy(body, message, sizeof *message);
    /* A small oneway call keeps the time of check_room: no wait has come since. */
    if (sending->kind != CALL_ONEWAY || size > SMALL_MESSAGE)
        sending->stamp = clock_now();
    ring_publish(ring, sending->kind == CALL_REPLY ? MESSAGE_REPLY : MESSAGE_CALL, whole,
                 sending->stamp);
    wait_plan_trim(sending->calls->waits, &sending->peer->link);
    return true;
}

/* Whether the receiver will look at the link by itself before this message could be served. */
static bool needs_no_doorbell(const Sending *sending, ReaderState reader_state) {
    const Link *link = &sending->peer->link;
    const Message *message = &sending->message;
    if (reader_state == READER_WATCHING)
        return true;
    if (sending->kind != CALL_ONEWAY)
        return reader_state == READER_BUSY && message_size(message) <= SMALL_MESSAGE;
    return message->fd_count == 0 &&
           atomic_load_explicit(&link->presence->serving_oneway, memory_order_relaxed) ==
               message->target &&
           allowance_untaken(sending->peer) <=
               atomic_load_explicit(&link->presence->map_size, memory_order_relaxed) /
                   UNANNOUNCED_SHARE;
}

static void announce(const Sending *sending) {
    Calls *calls = sending->calls;
    Link *link = &sending->peer->link;
    calls->waits->callee_cpu = link->cpu;
    calls->waits->spins[WAIT_REPLY].is_relayed = sending->peer->flags & PEER_BRIDGE;
    if (!link_is_open(link)) /* reading the links has ended it */
        return;

    uint32_t state = link_look(link);
    while (!needs_no_doorbell(sending, presence_reader_state(state))) {
        if (presence_reader_state(state) == READER_ASLEEP || state == link->rung_for ||
            calls->waits->max_spinners == 0 || link->cpu == sched_getcpu() ||
            clock_now() - sending->stamp >= grace) {
            link_ring(link, state);
            return;
        }
        if (ring_backlog(&link->out) == 0)
            return;
        spin_relax();
        state = atomic_load_explicit(&link->presence->state, memory_order_relaxed);
    }
}

static CallTrace *begin_trace(const Sending *sending) {
    return trace_outgoing(
        sending->thread, sending->calls,
        CONTAINER_OF(sending->data, const struct binder_transaction_data_sg, transaction_data),
        sending->peer, sending->message.target);
}

static bool send_two_way(Sending *sending, bool reads_next) {
    ObjectCounts *counts = sending->calls->counts;
    Call *call = counted_new(counts, KIND_CALL, sizeof *call);
    if (!call)
        return fail(sending, ENOMEM);
    reads_next &= !sending->thread->is_virtual;
    const bool quick = reads_next && call_expects_quick_reply(sending->peer);
    /* With no thread asleep we count as busy, and then a small reply rings no doorbell either. */
    if (reads_next &&
        (!quick || presence_reader_state(sending->calls->waits->presence_state) != READER_BUSY))
        wait_expect_reply(sending->calls->waits);
    if (!publish(sending)) {
        counted_free(counts, KIND_CALL, call);
        return false;
    }
    outgoing_objects_deinit(&sending->outgoing, sending->thread);
    call_start(sending->calls, call, sending->thread, sending->peer, &sending->message,
               sending->data->target.handle, sending->stamp);
    if (UNLIKELY(sending->calls->tracing))
        call->trace = begin_trace(sending);
    if (!quick || !call_catch_reply(call))
        announce(sending);
    return true;
}

static bool send_unanswered(Sending *sending) {
    PlainReturn *plain = thread_new_plain_return(sending->thread);
    if (!plain)
        return fail(sending, ENOMEM);
    if (!publish(sending)) {
        thread_free_plain_return(sending->thread, plain);
        return false;
    }
    if (sending->kind == CALL_ONEWAY &&
        allowance_spend(sending->peer, message_charge(&sending->message)) &&
        sending->calls->peers->detects_spam && sending->completion == BR_TRANSACTION_COMPLETE)
        sending->completion = BR_ONEWAY_SPAM_SUSPECT;
    outgoing_objects_deinit(&sending->outgoing, sending->thread);
    if (UNLIKELY(sending->calls->tracing) && sending->kind == CALL_ONEWAY)
        trace_end_sent(begin_trace(sending));
    plain->command = sending->completion;
    thread_queue(sending->thread, &plain->work);
    announce(sending);
    return true;
}

static void give_up(Sending *sending, bool is_answer) {
    Thread *thread = sending->thread;
    const FailureReason reason = sending->reason;
    if (sending->message.has_ticket)
        broker_notify(sending->calls->broker, REQUEST_CANCEL,
                      (Request){.node.proc = sending->peer->id, .a = sending->message.id}, NULL, 0);
    outgoing_objects_deinit(&sending->outgoing, NULL);
    transaction_log_failure(sending->calls, thread, sending->kind, &sending->message, sending->peer,
                            sending->data->target.handle, reason);
    /* The bridge keeps a oneway call that finds no room, and tries again. */
    const bool is_put_off =
        thread->is_virtual && sending->kind == CALL_ONEWAY && reason.error == ENOSPC;
    if (sending->calls->tracing && sending->kind != CALL_REPLY && !is_put_off)
        trace_end_failure(begin_trace(sending), reason);
    /* A reply's failure is its caller's to read. */
    thread->refusal.command = is_answer ? BR_TRANSACTION_COMPLETE : outcome_command(reason.outcome);
    if (!is_answer)
        thread->error = (struct binder_extended_error){sending->message.id, thread->refusal.command,
                                                       -reason.error};
    thread_queue(thread, &thread->refusal.work);
}

void send_transaction(Calls *calls, Thread *thread,
                      const struct binder_transaction_data_sg *transaction, bool is_reply,
                      bool reads_next) {
    const struct binder_transaction_data *data = &transaction->transaction_data;
    const CallKind call_kind = data->flags & TF_ONE_WAY ? CALL_ONEWAY : CALL_TWO_WAY;
    const bool identified = !calls->broker->checks_uid || send_identity(calls) == 0;
    /* Objects must not be sent to a caller that has said that it is gone. */
    if (is_reply && data->offsets_size > 0)
        read_links(calls->waits);
    else
        read_links_if_broker_wrote(calls->broker);
    Sending sending = {
        .thread = thread,
        .calls = calls,
        .data = data,
        .kind = is_reply ? CALL_REPLY : call_kind,
        .message = {.id = ++calls->broker->last_id,
                    .code = data->code,
                    .flags = data->flags,
                    .uid = thread->mapped_uid},
        .completion = BR_TRANSACTION_COMPLETE,
    };
    thread->error = (struct binder_extended_error){sending.message.id, BR_OK, 0};

    Transaction *answered = NULL;
    bool sent;
    if (!is_reply) {
        sent = address_call(&sending);
    } else if (thread->stack && !thread->stack->outgoing) {
        answered = CONTAINER_OF(thread->stack, Transaction, stack_entry);
        sent = address_reply(&sending, answered);
    } else {
        sent = fail(&sending, EPROTO);
    }
    sent = sent && (identified || fail(&sending, EMFILE)) &&
           prepare(&sending, transaction->buffers_size) && translate(&sending) && prove(&sending) &&
           (sending.kind == CALL_TWO_WAY ? send_two_way(&sending, reads_next)
                                         : send_unanswered(&sending));

    if (!sent)
        give_up(&sending, answered != NULL);
    if (answered && sent) {
        wake_throttle_note_reply(&calls->waits->throttle, answered->read_at, sending.stamp);
        if (UNLIKELY(answered->trace))
            trace_end_reply(answered->trace, &sending.message,
                            (const uint8_t *)(uintptr_t)data->data.ptr.buffer);
        transaction_answered(answered);
    } else if (answered) {
        transaction_fail(answered, sending.reason);
    }
    if (sending.holds_handle)
        ref_decrement(calls->tables, data->target.handle, true);
    if (sending.peer)
        peer_unpin(sending.peer);
}
