/*
 * Oneway calls. Those to one object wait in one queue, whoever sent them, and leave it in order for
 * the local driver or the next host. A call counts against its sender's window until the final
 * receiver's driver has taken it, so a slow receiver fills each queue on the way back, and at last
 * the first bridge refuses its local senders. No call is dropped for want of room.
 *
 * For the same reason a proxy can change its way without upsetting the order: it waits until
 * everything sent the old way has been taken.
 */
#pragma once

#include "bridge/calls/binder-thread.h"
#include "bridge/calls/failure-log.h"

typedef struct Oneway {
    Shared *shared;
    BinderThreads *threads;
    FailureLog *failures;
    Index queues; /* by their objects' serials */
    List blocked; /* queues whose receivers, or whose sessions, have no room */
    uint64_t retry_deadline;
    List unacknowledged; /* peers that have yet to hear of calls taken */
    uint64_t ack_deadline;
} Oneway;

void oneway_init(Oneway *oneway, BinderThreads *threads, FailureLog *failures);
void oneway_from_driver(Oneway *oneway, const struct binder_transaction_data *transaction);
void oneway_begin_session(Oneway *oneway, Peer *peer);
void oneway_end_session(Peer *peer);
void oneway_run_timers(Oneway *oneway);
uint64_t oneway_deadline(const Oneway *oneway);

MessageHandler oneway_on_call;
MessageHandler oneway_on_taken;
