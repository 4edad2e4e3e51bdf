#include "bridge/calls/two-way.h"
#include "bridge/objects/routes.h"
#include "bridge/parcels/descriptors.h"
#include "bridge/parcels/peer-parcel.h"

enum {
    CALL_FLAGS = TF_ACCEPT_FDS | TF_CLEAR_BUF | TF_ROOT_OBJECT | TF_STATUS_CODE,
};

typedef struct Call {
    Calls *calls;
    Object *target; /* held; NULL if there is none */
    Envelope envelope;
    pid_t caller_pid;
    uid_t caller_uid;
    /* Its objects are held until the call ends, by when the driver has reported on them. */
    Parcel request;
    StackFrame frame; /* of the caller or the callee, whichever is local */
    Waiter waiter;
    Peer *payer;   /* referenced; whose share of the calls it is in, or NULL */
    Peer *awaited; /* referenced; whose share its waiting parcel is in, or NULL */
    size_t waiting_size;

    /* A remote caller: */
    Peer *from;
    uint64_t from_number;
    Grant *grant;

    /* A remote callee, once it has been sent the call: */
    IndexEntry by_number;

    bool has_ended;
    bool has_failed;
    FailureKind failure;
    Parcel reply;
} Call;

typedef struct PeerCalls {
    Calls *calls;
    Index calls_out; /* by our number */
    size_t n_calls_in;
} PeerCalls;

static PeerKey peer_key;

static PeerCalls *peer_calls(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

void calls_begin_session(Calls *calls, Peer *peer) {
    PeerCalls *state = peer_add_state(peer, &peer_key, sizeof *state);
    state->calls = calls;
}

size_t calls_count_in_flight(const Peer *peer) {
    return index_count(&peer_calls(peer)->calls_out) + peer_calls(peer)->n_calls_in;
}

/* The latest event counts, so that one call that blocks for long does not decide every wait. */
static void expect_reply(const Calls *calls, bool expects) {
    if (calls->shared->loop)
        loop_expect_reply(calls->shared->loop, expects);
}

static Call *call_new(Calls *calls, Object *target, const Envelope *envelope) {
    Call *call = shared_allocate(calls->shared, COUNTER_CALLS, sizeof *call);
    call->calls = calls;
    call->target = target;
    call->envelope = *envelope;
    call->envelope.flags &= CALL_FLAGS;
    call->caller_uid = envelope->uid;
    list_init(&call->waiter.entry);
    object_hold(target, true);
    expect_reply(calls, true);
    return call;
}

static void call_free(Call *call) {
    if (call->from)
        peer_calls(call->from)->n_calls_in--;
    if (call->grant)
        call->grant->n_calls--;
    if (call->payer)
        call->payer->quota->n_calls--;
    peer_unref(call->payer);
    peer_unref(call->from);
    parcel_deinit(&call->request);
    parcel_deinit(&call->reply);
    object_drop(call->target, true);
    expect_reply(call->calls, false);
    shared_release(call->calls->shared, COUNTER_CALLS, call);
}

/* Follows putting the call's waiter in a list. */
static Failure keep_waiting(Call *call, Peer *peer, Parcel *parcel) {
    if (!pool_has_room(MAX_WAITING_SIZE, CONTEXTS_TOTAL(each, peer->shared, each->waiting_size),
                       peer->quota->waiting_size, parcel->size)) {
        waiter_cancel(&call->waiter);
        parcel_stop_waiting(parcel);
        return (Failure){FAILURE_REFUSED, "too many large parcels are waiting"};
    }
    parcel_keep(parcel);
    call->awaited = peer_ref(peer);
    call->waiting_size = parcel->size;
    peer->quota->waiting_size += parcel->size;
    call->calls->shared->waiting_size += parcel->size;
    return (Failure){0};
}

static void end_waiting(Call *call) {
    if (!call->awaited)
        return;
    call->awaited->quota->waiting_size -= call->waiting_size;
    call->calls->shared->waiting_size -= call->waiting_size;
    peer_unref(call->awaited);
    call->awaited = NULL;
}

/* The call is resumed when the session has room, and when it ends. */
static Failure wait_for_session(Call *call, Peer *peer, Parcel *parcel) {
    waiter_wait(&call->waiter, &peer->waiters);
    return keep_waiting(call, peer, parcel);
}

/* A large parcel is kept back while the session is congested, so that small ones have room. */
static bool is_kept_back(const Peer *peer, const Parcel *parcel) {
    return peer_parcel_is_large(parcel) && peer_is_congested(peer);
}

static Failure prepare(Call *call, Peer *peer, Parcel *parcel) {
    return (Failure){FAILURE_DESCRIPTOR, descriptors_prepare(parcel, peer, &call->waiter)};
}

static void log_failure(const Call *call, Peer *reporter, Failure failure) {
    const FailedCall failed = {.target = call->target,
                               .from = call->from,
                               .reporter = reporter,
                               .code = call->envelope.code,
                               .pid = call->caller_pid,
                               .uid = call->caller_uid};
    failure_log_add(call->calls->failures, &failed, failure);
}

/* If the driver needs more time for the parcel's proxies, the call's waiter is then in a list. */
static Failure prepare_proxies(Call *call, Parcel *parcel) {
    Calls *calls = call->calls;
    const int r =
        calls->threads->is_closing ? 0 : driver_parcel_prepare(calls->threads->objects, parcel);
    if (r != -EINPROGRESS)
        return r < 0 ? failure_no_proxy : (Failure){0};
    waiter_wait(&call->waiter, &calls->proxy_waiters);
    return keep_waiting(call, call->payer, parcel);
}

static void answer_thread(StackFrame *frame);

static void resume_reply(Waiter *waiter) {
    answer_thread(&CONTAINER_OF(waiter, Call, waiter)->frame);
}

static void answer_thread(StackFrame *frame) {
    Call *call = CONTAINER_OF(frame, Call, frame);
    if (!call->has_ended)
        return;
    waiter_cancel(&call->waiter);
    end_waiting(call);
    if (!stack_frame_is_on_top(frame)) {
        parcel_keep(&call->reply);
        return;
    }
    if (!call->has_failed) {
        call->waiter.resume = resume_reply;
        Failure failure = prepare_proxies(call, &call->reply);
        if (list_is_linked(&call->waiter.entry))
            return;
        if (!failure.reason)
            failure =
                stack_frame_reply(frame, call->envelope.flags, &call->reply, call->envelope.uid);
        if (!failure.reason) {
            call_free(call);
            return;
        }
        log_failure(call, NULL, failure);
        call->failure = failure.kind;
    }
    stack_frame_fail(frame, call->failure);
    call_free(call);
}

/* `reporter` is the peer that reported the failure, if one did. */
static void call_fail(Call *call, Failure failure, Peer *reporter) {
    log_failure(call, reporter, failure);
    if (!call->from) {
        parcel_drop_bytes(&call->request);
        call->has_ended = true;
        call->has_failed = true;
        call->failure = failure.kind;
        answer_thread(&call->frame);
        return;
    }
    WireWriter *writer = peer_begin(call->from, MESSAGE_FAIL, 3);
    wire_put_uint(writer, call->from_number);
    wire_put_uint(writer, failure.kind);
    wire_put_string(writer, failure.reason);
    peer_send_control(call->from);
    call_free(call);
}

/* Frees the call, unless it fails or must wait. */
static Failure send_reply(Call *call) {
    Peer *peer = call->from;
    /* What the callee wrote to the caller's descriptors is there before the call returns. */
    if (!call->grant->is_revoked &&
        (descriptors_await_streams(&call->request, peer, &call->waiter) ||
         parcel_wait_for_claims(&call->reply, &call->waiter)))
        return keep_waiting(call, peer, &call->reply);
    Failure failure =
        call->grant->is_revoked ? failure_no_target : prepare(call, peer, &call->reply);
    if (failure.reason)
        return failure;
    if (call->reply.is_unready || is_kept_back(peer, &call->reply))
        return wait_for_session(call, peer, &call->reply);
    const Envelope envelope = {
        .call = call->from_number, .uid = call->envelope.uid, .flags = call->envelope.flags};
    if (peer_parcel_send(peer, MESSAGE_REPLY, &envelope, &call->reply,
                         (GrantReason){.parent = call->grant}, &failure) == 0)
        call_free(call);
    return failure;
}

static void answer_peer(Waiter *waiter) {
    Call *call = CONTAINER_OF(waiter, Call, waiter);
    end_waiting(call);
    waiter->resume = answer_peer;
    if (!call->from->session) {
        call_free(call);
        return;
    }
    const Failure failure = send_reply(call);
    if (failure.reason)
        call_fail(call, failure, NULL);
}

/* `call->reply` is set. From here on the envelope's flags and uid are the reply's. */
static void call_succeed(Call *call, uint32_t flags, uid_t uid) {
    call->has_ended = true;
    call->envelope.flags = flags & CALL_FLAGS;
    call->envelope.uid = uid;
    if (!call->from) {
        answer_thread(&call->frame);
        return;
    }
    descriptors_note_answer(&call->request, call->from, call->reply.sender);
    answer_peer(&call->waiter);
}

static void on_returned(StackFrame *frame, const struct binder_transaction_data *reply,
                        Failure failure) {
    Call *call = CONTAINER_OF(frame, Call, frame);
    if (reply)
        failure = driver_parcel_capture(call->from, reply, &call->reply);
    if (reply && !failure.reason)
        call_succeed(call, reply->flags, reply->sender_euid);
    else
        call_fail(call, failure, NULL);
}

static Failure call_thread(Call *call) {
    const struct binder_transaction_data head = {.target.handle = object_handle(call->target),
                                                 .code = call->envelope.code,
                                                 .flags = call->envelope.flags};
    if (call->grant && call->grant->is_revoked)
        return failure_no_target;
    Failure failure = prepare_proxies(call, &call->request);
    if (failure.reason || list_is_linked(&call->waiter.entry))
        return failure;
    Driver *driver = call->calls->shared->driver;
    driver->origin = call->from ? call->from->name : NULL;
    failure = binder_threads_call(call->calls->threads, &call->frame, on_returned,
                                  call->envelope.chain, &head, &call->request, call->envelope.uid);
    driver->origin = NULL;
    parcel_drop_bytes(&call->request);
    return failure;
}

static Failure call_peer(Call *call, const Route *route) {
    Peer *peer = route->peer;
    if (CONTEXTS_TOTAL(each, peer, index_count(&peer_calls(each)->calls_out)) >= MAX_PEER_CALLS)
        return (Failure){FAILURE_REFUSED, "too many calls to the peer are in flight"};
    if (is_kept_back(peer, &call->request))
        return wait_for_session(call, peer, &call->request);
    call->envelope.call = peer_next_number(peer);
    call->envelope.slot = route->by_slot.number;
    Failure failure = {0};
    if (peer_parcel_send(peer, MESSAGE_CALL, &call->envelope, &call->request, (GrantReason){0},
                         &failure) == 0)
        index_add(&peer_calls(peer)->calls_out, &call->by_number, call->envelope.call);
    parcel_drop_bytes(&call->request);
    return failure;
}

static Failure call_proxy(Call *call) {
    if (parcel_wait_for_claims(&call->request, &call->waiter))
        return keep_waiting(call, routes_peer(call->target), &call->request);
    const Route *route = routes_choose(call->target);
    const Failure failure = route ? prepare(call, route->peer, &call->request) : (Failure){0};
    if (failure.reason)
        return failure;
    if (route && !call->request.is_unready)
        return call_peer(call, route);
    waiter_wait(&call->waiter, &call->target->waiters);
    return keep_waiting(call, routes_peer(call->target), &call->request);
}

static void call_route(Waiter *waiter) {
    Call *call = CONTAINER_OF(waiter, Call, waiter);
    const Object *target = call->target;
    end_waiting(call);
    waiter->resume = call_route;
    const Failure failure = target->is_dead    ? failure_no_target
                            : target->is_local ? call_thread(call)
                                               : call_proxy(call);
    if (failure.reason)
        call_fail(call, failure, NULL);
}

static void call_start(Call *call, Failure failure) {
    if (failure.reason)
        call_fail(call, failure, NULL);
    else
        call_route(&call->waiter);
}

static Failure charge(Call *call, Peer *payer) {
    call->payer = peer_ref(payer);
    if (!pool_has_room(MAX_CALLS, CONTEXTS_TOTAL(each, payer->shared, each->alive[COUNTER_CALLS]),
                       payer->quota->n_calls++, 0))
        return (Failure){FAILURE_REFUSED, "too many calls are in flight"};
    return (Failure){0};
}

static Failure admit_local(Call *call, const struct binder_transaction_data *transaction) {
    if (!call->envelope.chain)
        return (Failure){FAILURE_REFUSED, "calls are nested too deeply"};
    if (!call->target)
        return failure_no_target;
    const Failure failure = charge(call, routes_peer(call->target));
    return failure.reason ? failure
                          : driver_parcel_capture(call->payer, transaction, &call->request);
}

void calls_from_driver(Calls *calls, BinderThread *thread,
                       const struct binder_transaction_data *transaction) {
    const Envelope envelope = {
        .uid = transaction->sender_euid, .code = transaction->code, .flags = transaction->flags};
    Call *call = call_new(
        calls, object_find_proxy(calls->threads->objects, transaction->target.ptr), &envelope);
    call->caller_pid = transaction->sender_pid;
    call->envelope.chain = stack_frame_serve(&call->frame, thread, answer_thread);
    call_start(call, admit_local(call, transaction));
}

/* The call is counted already. */
static Failure admit_remote(Call *call) {
    if (!call->grant)
        return failure_no_target;
    if (!pool_has_room(MAX_PEER_CALLS,
                       CONTEXTS_TOTAL(each, call->from, peer_calls(each)->n_calls_in),
                       call->grant->n_calls - 1, 0))
        return (Failure){FAILURE_REFUSED, "too many calls to the object are in flight"};
    if (call->envelope.hops > MAX_HOPS)
        return (Failure){FAILURE_REFUSED, "the call has passed too many relays"};
    return charge(call, call->from);
}

void calls_on_call(Peer *peer, WireReader *fields) {
    Envelope envelope;
    Parcel parcel;
    if (!peer_parcel_receive(peer, fields, &envelope, &parcel))
        return;
    Grant *grant = peer_parcel_find_target(peer, &envelope, &parcel);
    Call *call = call_new(peer_calls(peer)->calls, grant ? grant->object : NULL, &envelope);
    parcel_move(&call->request, &parcel);
    call->from = peer_ref(peer);
    call->from_number = envelope.call;
    call->grant = grant;
    peer_calls(peer)->n_calls_in++;
    peer->n_calls_received++;
    if (grant)
        grant->n_calls++;
    const Failure failure = admit_remote(call);
    call->envelope.hops++;
    call_start(call, failure);
}

static Call *take_call(Peer *peer, uint64_t number, WireReader *fields) {
    Call *call = INDEX_FIND(&peer_calls(peer)->calls_out, number, Call, by_number);
    if (!call)
        wire_fail(fields, "it answers a call that was not made");
    if (!call || wire_error(fields))
        return NULL;
    index_remove(&peer_calls(peer)->calls_out, &call->by_number);
    return call;
}

void calls_on_reply(Peer *peer, WireReader *fields) {
    Envelope envelope;
    Parcel parcel;
    if (!peer_parcel_receive(peer, fields, &envelope, &parcel))
        return;
    Call *call = take_call(peer, envelope.call, fields);
    if (!call) {
        parcel_deinit(&parcel);
        return;
    }
    descriptors_note_holder(
        &parcel, peer, call->from ? SENDER_RELAYED : (Sender){call->caller_pid, call->caller_uid});
    parcel_move(&call->reply, &parcel);
    call_succeed(call, envelope.flags, envelope.uid);
}

void calls_on_fail(Peer *peer, WireReader *fields) {
    const uint64_t number = wire_get_u64(fields);
    const uint64_t kind = wire_get_u64(fields);
    char reason[FAILURE_REASON_SIZE];
    wire_get_string(fields, reason, sizeof reason);
    Call *call = take_call(peer, number, fields);
    if (call)
        call_fail(
            call,
            (Failure){kind <= FAILURE_DESCRIPTOR ? (FailureKind)kind : FAILURE_REFUSED, reason},
            peer);
}

void calls_end_session(Peer *peer) {
    INDEX_FOR_EACH (call, &peer_calls(peer)->calls_out, Call, by_number) {
        index_remove(&peer_calls(peer)->calls_out, &call->by_number);
        call_fail(call, (Failure){FAILURE_DEAD, "the session has ended"}, peer);
    }
}
