/*
 * Records calls for `bindermesh trace`. The caller records a call when it ends. The callee does so
 * only for a tracer that may not watch the caller, so a tracer gets each call once. Nothing here
 * waits or makes a system call for a tracer, and while there is none, nothing here is called.
 */
#pragma once

#include "driver/endpoint/calls/transaction.h"

/* The broker's events. The first has a descriptor waiting on the broker's socket. */
void trace_attach(Calls *calls, const TraceEvent *event);
void trace_detach(Calls *calls, uint32_t slot);
void trace_detach_all(Calls *calls);

/* These begin a record, if `calls->tracing` is set. NULL: nobody wants it, or there is no memory.
 */
CallTrace *trace_outgoing(const Thread *thread, Calls *calls,
                          const struct binder_transaction_data_sg *transaction,
                          const PeerProcess *callee, uint64_t serial);
CallTrace *trace_incoming(const Transaction *transaction, const uint8_t *bytes);

/* Each of these ends one, and accepts NULL. */
void trace_end_sent(CallTrace *trace);
void trace_end_reply(CallTrace *trace, const Message *reply, const uint8_t *bytes);
void trace_end_failure(CallTrace *trace, FailureReason reason);
void trace_end_abandoned(CallTrace *trace);
