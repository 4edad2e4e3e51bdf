/*
 * Whether to wake another looper for queued calls. While calls take less time than a wake-up, the
 * thread that is running gets through the queue sooner alone. Should one of them block after all,
 * the background thread wakes the others within two milliseconds.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* All zeros is a fresh one. */
typedef struct WakeThrottle {
    unsigned credit; /* rises with short calls, and falls faster with long ones */
    uint64_t active_at;
    uint64_t review_at; /* when the background thread looks again; 0: it need not */
} WakeThrottle;

/* Returns the time, for wake_throttle_note_reply. Only calls with others queued behind them are
 * timed. */
uint64_t wake_throttle_note_read(WakeThrottle *throttle);
void wake_throttle_note_reply(WakeThrottle *throttle, uint64_t read_at, uint64_t now);

/* If true, `review_at` is set. */
bool wake_throttle_defers_waking(WakeThrottle *throttle);
void wake_throttle_review(WakeThrottle *throttle, uint64_t now);
