/* What the endpoint tells the broker about itself, for the views and for other processes' ioctls.
 */
#pragma once

#include "driver/endpoint/calls/transaction.h"

void report_arrival(const Transaction *transaction);
/* Goes to the broker at once, so that it outlives the process. `peer` may be NULL. */
void report_failure(const Thread *thread, CallKind kind, const Message *message,
                    const PeerProcess *peer, uint32_t handle, FailureReason reason);

void report_answer_query(Endpoint *endpoint, const QueryEvent *query);
/* The counts of objects made and freed, once all have been freed. */
void report_final_counts(Endpoint *endpoint);
