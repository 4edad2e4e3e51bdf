/* Keeps the pollable descriptor readable just when a poll of the kernel's device would say so. */
#pragma once

#include "driver/endpoint/threads/binder-thread.h"

static inline bool poll_is_ready(const Thread *thread) {
    return thread_has_work(thread, thread_is_available(thread));
}

void poll_set_level(Threads *threads);

/* It costs system calls, so it is done only for a program that polls. */
static inline void poll_update_level(Threads *threads) {
    if (threads->waits->always_polled || !list_is_empty(&threads->pollers))
        poll_set_level(threads);
}

void poll_add_thread(Thread *thread);
