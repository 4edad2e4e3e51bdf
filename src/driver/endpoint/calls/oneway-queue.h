/*
 * The order and the allowance of received oneway calls. A node has one outstanding at a time.
 *
 * Senders judge the allowance themselves, from counters that we publish, so several at once can
 * overshoot it. What they accepted is never dropped: a call that does not fit waits on the heap,
 * and enters the map when its turn has come and there is room.
 */
#pragma once

#include "driver/endpoint/calls/transaction.h"

/* Counts a new one. -EBADMSG: this sender alone has passed the allowance. */
int oneway_charge(Transaction *transaction);
/* Copies and queues one that has its target. -EBADMSG: its user has too much waiting. */
int oneway_queue(Transaction *transaction, const uint8_t *bytes);

void oneway_begin_serving(const Transaction *transaction);
/* Reads the links. For BC_FREE_BUFFER, before the buffer goes. */
void oneway_end_serving(const Transaction *transaction);
/* Its buffer has gone: counts that, and gives the node's next call its turn. */
void oneway_release(Transaction *transaction);
/* Moves calls from the heap into room that has come free. */
void oneway_feed_starved(Calls *calls);
