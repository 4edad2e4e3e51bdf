#include "driver/endpoint/waiting/wake-throttle.h"
#include "base/clock.h"
#include "base/macros.h"

enum {
    ENOUGH_CREDIT = 16,
    MAX_CREDIT = 64,
    LONG_CALL_COST = 8,
};

static const uint64_t short_call = 4 * NS_PER_US;
static const uint64_t still_running = 50 * NS_PER_US;
static const uint64_t review_interval = 1 * NS_PER_MS;

uint64_t pace_note_read(Pace *pace) {
    return pace->active_at = clock_now();
}

void pace_note_reply(Pace *pace, uint64_t read_at, uint64_t now) {
    pace->active_at = now;
    if (read_at == 0)
        return;
    if (now - read_at < short_call)
        pace->credit = MIN(pace->credit + 1, MAX_CREDIT);
    else
        pace->credit -= MIN(pace->credit, LONG_CALL_COST);
}

bool pace_defers_waking(Pace *pace) {
    if (pace->credit < ENOUGH_CREDIT)
        return false;
    const uint64_t now = clock_now();
    if (now - pace->active_at >= still_running)
        return false;
    if (pace->review_at == 0)
        pace->review_at = now + review_interval;
    return true;
}

void pace_review(Pace *pace, uint64_t now) {
    if (now >= pace->review_at)
        pace->review_at = 0;
}
