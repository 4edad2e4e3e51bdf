/* Keeps the pollable descriptor readable just when a poll of the kernel's device would say so. */
#pragma once

#include "driver/endpoint/threads/binder-thread.h"

void poll_set_level(Endpoint *endpoint);

/* It costs system calls, so it is done only for a program that polls. */
static inline void poll_update_level(Endpoint *endpoint) {
    if (endpoint->always_polled || !list_is_empty(&endpoint->pollers))
        poll_set_level(endpoint);
}

void poll_enlist(Thread *thread);
