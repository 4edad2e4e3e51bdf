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

uint64_t wake_throttle_note_read(WakeThrottle *throttle) {
    return throttle->active_at = clock_now();
}

void wake_throttle_note_reply(WakeThrottle *throttle, uint64_t read_at, uint64_t now) {
    throttle->active_at = now;
    if (read_at == 0)
        return;
    if (now - read_at < short_call)
        throttle->credit = MIN(throttle->credit + 1, MAX_CREDIT);
    else
        throttle->credit -= MIN(throttle->credit, LONG_CALL_COST);
}

bool wake_throttle_defers_waking(WakeThrottle *throttle) {
    if (throttle->credit < ENOUGH_CREDIT)
        return false;
    const uint64_t now = clock_now();
    if (now - throttle->active_at >= still_running)
        return false;
    if (throttle->review_at == 0)
        throttle->review_at = now + review_interval;
    return true;
}

void wake_throttle_review(WakeThrottle *throttle, uint64_t now) {
    if (now >= throttle->review_at)
        throttle->review_at = 0;
}
