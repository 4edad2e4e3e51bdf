/* What main.c asks of each kind of IPC. A worker program is main.c and one `transport`. */
#pragma once

#include "../die.h"
#include "../order.h"
#include <stddef.h>

/* Its first and last 8 bytes are its number, so that no stale or torn reply can pass. */
typedef struct Message {
    const uint8_t *bytes;
    size_t size;
    uint64_t number; /* counts all that this process has sent, from 0 */
} Message;

typedef struct Action {
    void (*once)(const Order *order, Outcome *outcome);
    /* Or else one call, with its reply checked. */
    void (*step)(const Order *order, const Message *message);
    /* Waits, if need be, until the steps have had their whole effect. `sent` is over all orders. */
    void (*settle)(const Outcome *outcome, uint64_t sent);
} Action;

extern const Action transport[OP_COUNT];

void message_check_reply(const Message *message, const void *reply, size_t size);

/* Checks that a oneway message follows the `arrived` before it. Returns the new count. */
uint64_t message_count_arrival(const void *bytes, uint64_t arrived);

void thread_run_detached(void *(*body)(void *), void *argument);
