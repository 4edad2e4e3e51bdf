/* How long to wait before a process is started again. All zeros is a clean record. */
#pragma once

#include "base/clock.h"
#include <stdbool.h>
#include <stddef.h>

enum {
    /* As Android's init: more than four failures in four minutes are a crash loop. */
    CRASH_LOOP_FAILURES = 5,
    CRASH_LOOP_MINUTES = 4,
};

typedef struct Backoff {
    uint64_t next_delay;
    uint64_t failures[CRASH_LOOP_FAILURES]; /* a ring of the latest times */
    size_t n_failures;
} Backoff;

/* Records a failure and returns the wait: none at first, then doubling up to `longest`. */
uint64_t backoff_fail(Backoff *backoff, uint64_t started, uint64_t now, uint64_t longest);
bool backoff_is_looping(const Backoff *backoff, uint64_t now);
