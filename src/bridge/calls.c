#include "bridge/core.h"
#include "bridge/sources.h"
#include "bridge/streams.h"
#include "bridge/transfer.h"

enum {
    CALL_FLAGS = TF_ACCEPT_FDS | TF_CLEAR_BUF | TF_ROOT_OBJECT | TF_STATUS_CODE,
};

typedef struct Call {
    Core *core;
    Object *target; /* held; NULL if there is none */
    Envelope envelope;
    pid_t caller_pid;
    uid_t caller_uid;
    /* Its objects are held until the call ends, by when the driver has reported on them. */
    Parcel request;
    Frame frame; /* of the caller or the callee, whichever is local */
    Waiter waiter;
    size_t *charged; /* the count that its waiting parcel is in, or NULL */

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

static Call *call_new(Core *core, Object *target, const Envelope *envelope) {
    Call *call = core_allocate(core, TALLY_CALLS, sizeof *call);
    call->core = core;
    call->target = target;
    call->envelope = *envelope;
    call->envelope.flags &= CALL_FLAGS;
    call->caller_uid = envelope->uid;
    list_init(&call->waiter.entry);
    object_hold(target, true);
    return call;
}

static void call_free(Call *call) {
    if (call->from)
        call->from->n_calls_in--;
    if (call->grant)
        call->grant->n_calls--;
    peer_unref(call->from);
    parcel_deinit(&call->request);
    parcel_deinit(&call->reply);
    object_drop(call->target, true);
    core_release(call->core, TALLY_CALLS, call);
}

static Failure keep_waiting(Call *call, Parcel *parcel, size_t *count, size_t limit) {
    if (*count + parcel->size > limit) {
        waiter_cancel(&call->waiter);
        return (Failure){FAILURE_REFUSED, "too many large parcels are waiting"};
    }
    parcel_keep(parcel);
    *count += parcel->size;
    call->charged = count;
    return (Failure){0};
}

static void end_waiting(Call *call, const Parcel *parcel) {
    if (call->charged)
        *call->charged -= parcel->size;
    call->charged = NULL;
}

/* Keeps a large parcel back while the session is congested, so that small ones still have room. */
static Failure postpone(Call *call, Peer *peer, Parcel *parcel, WaiterResume *resume) {
    call->waiter.resume = resume;
    waiter_wait(&call->waiter, &peer->waiters);
    return keep_waiting(call, parcel, &peer->postponed_size, MAX_PEER_POSTPONED);
}

static void log_failure(const Call *call, Peer *judge, Failure failure) {
    const FailedCall failed = {.target = call->target,
                               .from = call->from,
                               .judge = judge,
                               .code = call->envelope.code,
                               .pid = call->caller_pid,
                               .uid = call->caller_uid};
    failures_add(call->core, &failed, failure);
}

static void answer_thread(Frame *frame) {
    Call *call = CONTAINER_OF(frame, Call, frame);
    if (!call->has_ended)
        return;
    if (!frame_is_on_top(frame)) {
        parcel_keep(&call->reply);
        return;
    }
    if (!call->has_failed) {
        const Failure failure =
            frame_reply(frame, call->envelope.flags, &call->reply, call->envelope.uid);
        if (!failure.reason) {
            call_free(call);
            return;
        }
        log_failure(call, NULL, failure);
        call->failure = failure.kind;
    }
    frame_fail(frame, call->failure);
    call_free(call);
}

/* `judge` is the peer that reported the failure, if one did. */
static void call_fail(Call *call, Failure failure, Peer *judge) {
    log_failure(call, judge, failure);
    if (!call->from) {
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

/* What the callee wrote to the caller's descriptors is there before the call returns. */
static bool wait_for_streams(Call *call) {
    for (size_t i = 0; i < call->request.n_attachments; i++) {
        const Attachment *attachment = &call->request.attachments[i];
        if (attachment->kind == ATTACHMENT_STREAM &&
            stream_wait_for_mark(call->from, attachment->stream, &call->waiter))
            return true;
    }
    return false;
}

static void answer_peer(Waiter *waiter) {
    Call *call = CONTAINER_OF(waiter, Call, waiter);
    Peer *peer = call->from;
    end_waiting(call, &call->reply);
    waiter->resume = answer_peer;
    Failure failure = {0};
    if (!peer->session) {
        call_free(call);
    } else if (wait_for_streams(call)) {
        failure = keep_waiting(call, &call->reply, &call->core->waiting_size, MAX_WAITING_SIZE);
    } else if (transfer_is_large(&call->reply) && peer_is_congested(peer)) {
        failure = postpone(call, peer, &call->reply, answer_peer);
    } else {
        const Envelope envelope = {
            .call = call->from_number, .uid = call->envelope.uid, .flags = call->envelope.flags};
        failure = transfer_send(peer, MESSAGE_REPLY, &envelope, &call->reply,
                                (Occasion){.parent = call->grant});
        if (!failure.reason)
            call_free(call);
    }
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
    for (size_t i = 0; i < call->request.n_attachments; i++)
        if (call->request.attachments[i].kind == ATTACHMENT_STREAM)
            stream_set_mark(call->from, call->request.attachments[i].stream);
    answer_peer(&call->waiter);
}

static void on_returned(Frame *frame, const struct binder_transaction_data *reply,
                        Failure failure) {
    Call *call = CONTAINER_OF(frame, Call, frame);
    if (reply)
        failure = cargo_capture(call->core, reply, &call->reply);
    if (reply && !failure.reason)
        call_succeed(call, reply->flags, reply->sender_euid);
    else
        call_fail(call, failure, NULL);
}

static void forget_request(Call *call) {
    parcel_close_descriptors(&call->request);
    parcel_drop_bytes(&call->request);
}

static Failure call_thread(Call *call) {
    const struct binder_transaction_data head = {.target.handle = object_handle(call->target),
                                                 .code = call->envelope.code,
                                                 .flags = call->envelope.flags};
    const Failure failure = lanes_call(call->core, &call->frame, on_returned, call->envelope.chain,
                                       &head, &call->request, call->envelope.uid);
    forget_request(call);
    return failure;
}

static WaiterResume call_route;

static Failure call_peer(Call *call, const Source *route) {
    Peer *peer = route->peer;
    if (index_count(&peer->calls_out) >= MAX_PEER_CALLS)
        return (Failure){FAILURE_REFUSED, "too many calls to the peer are in flight"};
    if (transfer_is_large(&call->request) && peer_is_congested(peer))
        return postpone(call, peer, &call->request, call_route);
    call->envelope.call = peer_next_number(peer);
    call->envelope.slot = route->by_slot.number;
    const Failure failure =
        transfer_send(peer, MESSAGE_CALL, &call->envelope, &call->request, (Occasion){0});
    forget_request(call);
    if (!failure.reason)
        index_add(&peer->calls_out, &call->by_number, call->envelope.call);
    return failure;
}

static void call_route(Waiter *waiter) {
    Call *call = CONTAINER_OF(waiter, Call, waiter);
    Object *target = call->target;
    end_waiting(call, &call->request);
    Failure failure = {0};
    if (!target || target->is_dead) {
        failure = failure_no_target;
    } else if (target->is_local) {
        failure = call_thread(call);
    } else if (sources_route(target)) {
        failure = call_peer(call, sources_route(target));
    } else {
        waiter->resume = call_route;
        waiter_wait(waiter, &target->waiters);
        failure = keep_waiting(call, &call->request, &call->core->waiting_size, MAX_WAITING_SIZE);
    }
    if (failure.reason)
        call_fail(call, failure, NULL);
}

static void call_start(Call *call, Failure failure) {
    if (!failure.reason && call->core->alive[TALLY_CALLS] > MAX_CALLS)
        failure = (Failure){FAILURE_REFUSED, "too many calls are in flight"};
    if (failure.reason)
        call_fail(call, failure, NULL);
    else
        call_route(&call->waiter);
}

void calls_from_driver(Core *core, Lane *lane, const struct binder_transaction_data *transaction) {
    const Envelope envelope = {
        .uid = transaction->sender_euid, .code = transaction->code, .flags = transaction->flags};
    Call *call = call_new(core, object_find_proxy(core, transaction->target.ptr), &envelope);
    call->caller_pid = transaction->sender_pid;
    call->envelope.chain = frame_serve(&call->frame, lane, answer_thread);
    call_start(call, call->envelope.chain
                         ? cargo_capture(core, transaction, &call->request)
                         : (Failure){FAILURE_REFUSED, "calls are nested too deeply"});
}

static Failure admit(const Call *call) {
    if (call->from->n_calls_in > MAX_PEER_CALLS)
        return (Failure){FAILURE_REFUSED, "too many calls from the peer are in flight"};
    if (call->grant && call->grant->n_calls > MAX_GRANT_CALLS)
        return (Failure){FAILURE_REFUSED, "too many calls to the object are in flight"};
    if (call->envelope.hops > MAX_HOPS)
        return (Failure){FAILURE_REFUSED, "the call has passed too many relays"};
    return (Failure){0};
}

void calls_on_call(Peer *peer, WireReader *fields) {
    Envelope envelope;
    Parcel parcel;
    if (!transfer_receive(peer, fields, &envelope, &parcel))
        return;
    Grant *grant = grant_find(peer, envelope.slot);
    if (grant && grant->strong_count == 0)
        grant = NULL;
    Call *call = call_new(peer->core, grant ? grant->object : NULL, &envelope);
    parcel_move(&call->request, &parcel);
    call->from = peer_ref(peer);
    call->from_number = envelope.call;
    call->grant = grant;
    peer->n_calls_in++;
    peer->n_calls_received++;
    if (grant)
        grant->n_calls++;
    const Failure failure = admit(call);
    call->envelope.hops++;
    call_start(call, failure);
}

static Call *take_call(Peer *peer, uint64_t number, WireReader *fields) {
    Call *call = INDEX_FIND(&peer->calls_out, number, Call, by_number);
    if (!call)
        wire_fail(fields, "it answers a call that was not made");
    if (!call || wire_error(fields))
        return NULL;
    index_remove(&peer->calls_out, &call->by_number);
    return call;
}

void calls_on_reply(Peer *peer, WireReader *fields) {
    Envelope envelope;
    Parcel parcel;
    if (!transfer_receive(peer, fields, &envelope, &parcel))
        return;
    Call *call = take_call(peer, envelope.call, fields);
    if (!call) {
        parcel_deinit(&parcel);
        return;
    }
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
    INDEX_FOR_EACH (call, &peer->calls_out, Call, by_number) {
        index_remove(&peer->calls_out, &call->by_number);
        call_fail(call, (Failure){FAILURE_DEAD, "the session has ended"}, peer);
    }
}
