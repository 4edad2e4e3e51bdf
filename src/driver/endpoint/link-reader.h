/* Takes what has arrived off the links, in the order in which it was sent. None of this waits. */
#pragma once

#include "driver/endpoint/core.h"

void pump_pending(Endpoint *endpoint);

static inline void pump(Endpoint *endpoint) {
    if (inbox_is_pending(&endpoint->inbox))
        pump_pending(endpoint);
}

/* Pumps only if the broker has said something, such as that a peer is dead or frozen. */
void pump_if_broker_spoke(Endpoint *endpoint);

/* Looks after the socket that woke a post. `id` is a peer's, or 0 for the broker. */
void pump_doorbell(Endpoint *endpoint, uint64_t id, bool hung_up);
/* Without the broker nothing can be trusted to end, so every other process counts as dead. */
void pump_lose_broker(Endpoint *endpoint);
