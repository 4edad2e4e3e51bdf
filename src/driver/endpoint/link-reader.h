/* Takes what has arrived off the links, in the order in which it was sent. None of this waits. */
#pragma once

#include "driver/endpoint/core.h"

void read_links_now(Endpoint *endpoint);

static inline void read_links(Endpoint *endpoint) {
    if (inbox_is_pending(&endpoint->inbox))
        read_links_now(endpoint);
}

/* Reads the links only if the broker has said something, such as that a peer is dead or frozen. */
void read_links_if_broker_wrote(Endpoint *endpoint);

/* Looks after the socket that woke a slot. `id` is a peer's, or 0 for the broker. */
void link_reader_doorbell(Endpoint *endpoint, uint64_t id, bool hung_up);
/* Without the broker nothing can be trusted to end, so every other process counts as dead. */
void link_reader_lose_broker(Endpoint *endpoint);
