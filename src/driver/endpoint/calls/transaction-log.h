/* The logs of received and of failed transactions, which the debugging views show. */
#pragma once

#include "driver/endpoint/calls/transaction.h"

void transaction_log_arrival(const Transaction *transaction);

/* Goes to the broker at once, so that it outlives the process. `peer` may be NULL. */
void transaction_log_failure(Calls *calls, const Thread *thread, CallKind kind,
                             const Message *message, const PeerProcess *peer, uint32_t handle,
                             FailureReason reason);
