#include "driver/endpoint/calls/call-trace.h"
#include "base/clock.h"
#include "driver/endpoint/memory/address-probe.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/link/trace-ring.h"
#include <sys/prctl.h>

/* One tracer. */
typedef struct TraceSink {
    TraceRing ring;
    uid_t uid;
    bool sees_all;
    TraceParcels parcels;
} TraceSink;

struct Tracing {
    TraceSink sinks[MAX_TRACERS];
};

struct CallTrace {
    Calls *calls;
    uint64_t started_at;
    uid_t callers_owner; /* whose tracer watches the caller itself; UID_UNMAPPED if nobody's */
    TracedCall call;
    char origin[TRACE_ORIGIN_SIZE];
    uint8_t request[];
};

#define FOR_EACH_SINK(sink, tracing)                                                               \
    for (TraceSink * (sink) = (tracing)->sinks; (sink) < (tracing)->sinks + MAX_TRACERS; (sink)++) \
        if ((sink)->ring.memory)

typedef struct NewRing {
    Link *broker;
    TraceRing ring;
} NewRing;

static int receive_ring(void *argument) {
    NewRing *new_ring = argument;
    AUTO_CLOSE int fd = -1;
    const int r = link_receive_fds(new_ring->broker, &fd, 1);
    return r < 0 ? r : trace_ring_init(&new_ring->ring, fd);
}

void trace_attach(Calls *calls, const TraceEvent *event) {
    NewRing new_ring = {.broker = &calls->broker->link};
    private_table_run(calls->waits->table, receive_ring, &new_ring);
    calls->waits->presence_is_spent = true; /* doorbell bytes came off the socket too */
    trace_detach(calls, event->slot);
    if (!new_ring.ring.memory)
        return;
    if (!calls->tracing)
        calls->tracing = calloc(1, sizeof(Tracing));
    if (calls->tracing && event->slot < MAX_TRACERS)
        calls->tracing->sinks[event->slot] =
            (TraceSink){new_ring.ring, event->uid, event->sees_all, event->parcels};
    else
        trace_ring_deinit(&new_ring.ring);
}

void trace_detach(Calls *calls, uint32_t slot) {
    if (!calls->tracing || slot >= MAX_TRACERS)
        return;
    trace_ring_deinit(&calls->tracing->sinks[slot].ring);
    FOR_EACH_SINK (sink, calls->tracing)
        return;
    free(calls->tracing);
    calls->tracing = NULL;
}

void trace_detach_all(Calls *calls) {
    for (uint32_t slot = 0; slot < MAX_TRACERS; slot++)
        trace_detach(calls, slot);
}

static bool wants(const TraceSink *sink, const TracedCall *call, uid_t callers_owner) {
    return !(call->traits & TRACE_SERVED) || (!sink->sees_all && sink->uid != callers_owner);
}

/* A caller asks for its buffers to be cleared when they hold secrets. */
static uint16_t bytes_to_keep(uint32_t call_flags, uint64_t size) {
    if (call_flags & TF_CLEAR_BUF)
        return 0;
    return size <= TRACE_PARCEL_LIMIT ? (uint16_t)size : TRACE_PARCEL_HEAD;
}

static CallTrace *trace_new(Calls *calls, const TracedCall *call, const void *request,
                            uid_t callers_owner) {
    bool is_wanted = false;
    FOR_EACH_SINK (sink, calls->tracing)
        is_wanted |= wants(sink, call, callers_owner);
    CallTrace *trace = is_wanted ? malloc(sizeof *trace + call->request_kept) : NULL;
    if (!trace) {
        FOR_EACH_SINK (sink, calls->tracing)
            if (wants(sink, call, callers_owner))
                trace_ring_count_loss(&sink->ring);
        return NULL;
    }
    *trace = (CallTrace){.calls = calls, .callers_owner = callers_owner, .call = *call};
    trace->started_at = clock_now();
    trace->call.time = clock_ns(CLOCK_REALTIME);
    if (call->request_kept > 0)
        memcpy(trace->request, request, call->request_kept);
    return trace;
}

CallTrace *trace_outgoing(const Thread *thread, Calls *calls,
                          const struct binder_transaction_data_sg *transaction,
                          const PeerProcess *callee, uint64_t serial) {
    const struct binder_transaction_data *data = &transaction->transaction_data;
    const uint32_t handle = data->target.handle;
    const BinderRef *ref = handle != 0 ? ref_find(calls->tables, handle) : NULL;
    const char *origin = calls->origin ? *calls->origin : NULL;
    const uint16_t kept = bytes_to_keep(data->flags, data->data_size);
    callee = ref ? ref->owner : callee;
    const TracedCall call = {
        .target = ref ? ref->node : (NodeId){callee ? callee->id : 0, serial},
        .caller_uid = thread->mapped_uid,
        .code = data->code,
        .flags = data->flags,
        .size = (uint32_t)MIN(data->data_size + transaction->buffers_size, UINT32_MAX),
        .traits = (handle == 0 ? TRACE_TO_MANAGER : 0) | (origin ? TRACE_FROM_REMOTE : 0) |
                  (callee && (callee->flags & PEER_BRIDGE) ? TRACE_TO_REMOTE : 0),
        .origin_kept = origin ? (uint16_t)strnlen(origin, TRACE_ORIGIN_SIZE - 1) + 1 : 0,
        .request_kept = probe_readable(data->data.ptr.buffer, kept) ? kept : 0,
    };
    CallTrace *trace =
        trace_new(calls, &call, (const void *)(uintptr_t)data->data.ptr.buffer, UID_UNMAPPED);
    if (trace && origin)
        memcpy(trace->origin, origin, call.origin_kept - 1U);
    return trace;
}

CallTrace *trace_incoming(const Transaction *transaction, const uint8_t *bytes) {
    const Message *message = &transaction->message;
    const PeerProcess *from = transaction->from;
    const bool is_remote = message->uid != UID_UNMAPPED && (from->flags & PEER_BRIDGE);
    const TracedCall call = {
        .target = {transaction->calls->broker->id, message->target},
        .caller_pid = from->pid,
        .caller_uid = transaction->uid,
        .code = message->code,
        .flags = message->flags,
        .size = message->data_size + message->buffers_size,
        .traits = TRACE_SERVED | (is_remote ? TRACE_FROM_REMOTE : 0),
        .request_kept = bytes_to_keep(message->flags, message->data_size),
    };
    return trace_new(transaction->calls, &call, bytes,
                     from->flags & PEER_CHANGED_UID ? UID_UNMAPPED : from->uid);
}

/*
 * A process may become undumpable at any time. The bridge is so for the sake of its key, which its
 * own user can read anyway.
 */
static bool shows_parcels(const Calls *calls, TraceParcels parcels) {
    if (parcels == TRACE_PARCELS_IF_DUMPABLE)
        return calls->waits->driven || prctl(PR_GET_DUMPABLE) == 1;
    return parcels == TRACE_PARCELS_ALWAYS;
}

static void write_record(const CallTrace *trace, TraceSink *sink, const uint8_t *reply) {
    TracedCall call = trace->call;
    if (!shows_parcels(trace->calls, sink->parcels))
        call.request_kept = call.reply_kept = 0;
    if (wants(sink, &call, trace->callers_owner))
        trace_ring_write(&sink->ring, &call, trace->origin, trace->request, reply);
}

static void trace_end(CallTrace *trace, TraceOutcome outcome, const uint8_t *reply) {
    if (trace && trace->calls->tracing) {
        trace->call.outcome = (uint16_t)outcome;
        trace->call.duration = clock_now() - trace->started_at;
        FOR_EACH_SINK (sink, trace->calls->tracing)
            write_record(trace, sink, reply);
    }
    free(trace);
}

void trace_end_sent(CallTrace *trace) {
    trace_end(trace, TRACE_SENT, NULL);
}

void trace_end_reply(CallTrace *trace, const Message *reply, const uint8_t *bytes) {
    if (!trace)
        return;
    TracedCall *call = &trace->call;
    const bool is_status = (reply->flags & TF_STATUS_CODE) && reply->data_size >= sizeof(int32_t);
    call->reply_size = reply->data_size + reply->buffers_size;
    if (is_status)
        memcpy(&call->status, bytes, sizeof call->status);
    else
        call->reply_kept = bytes_to_keep(call->flags | reply->flags, reply->data_size);
    trace_end(trace, is_status ? TRACE_STATUS : TRACE_REPLIED, bytes);
}

void trace_end_failure(CallTrace *trace, FailureReason reason) {
    static const TraceOutcome outcomes[] = {[OUTCOME_FAILED] = TRACE_FAILED,
                                            [OUTCOME_DEAD] = TRACE_DEAD,
                                            [OUTCOME_FROZEN] = TRACE_FROZEN};
    if (trace && reason.outcome == OUTCOME_FAILED)
        trace->call.status = -reason.error;
    trace_end(trace, outcomes[reason.outcome], NULL);
}

void trace_end_abandoned(CallTrace *trace) {
    trace_end(trace, TRACE_ABANDONED, NULL);
}
