/*
 * Two-way calls. The caller is a local thread or a peer, and so is the callee; a call from one peer
 * to another is relayed without the driver.
 */
#pragma once

#include "bridge/calls/binder-thread.h"
#include "bridge/calls/failure-log.h"

typedef struct Calls {
    Shared *shared;
    BinderThreads *threads;
    FailureLog *failures;
    List proxy_waiters; /* calls whose parcels' proxies the driver is still making */
} Calls;

void calls_from_driver(Calls *calls, BinderThread *thread,
                       const struct binder_transaction_data *transaction);
/* With the peer, in both directions. */
size_t calls_count_in_flight(const Peer *peer);

void calls_begin_session(Calls *calls, Peer *peer);
void calls_end_session(Peer *peer);

MessageHandler calls_on_call;
MessageHandler calls_on_reply;
MessageHandler calls_on_fail;
