/* Takes what has arrived off the links, and hands each record to its part. None of this waits. */
#pragma once

#include "driver/endpoint/endpoint-state.h"

void link_reader_read(Endpoint *endpoint);
/* Looks after the socket that woke a slot. `id` is a peer's, or 0 for the broker. */
void link_reader_doorbell(Endpoint *endpoint, uint64_t id, bool hung_up);

/* Without the broker nothing can be trusted to end, so every other process counts as dead. */
void link_reader_lose_broker(Endpoint *endpoint);
