#include "node/children/backoff.h"
#include "base/macros.h"

#define FIRST_DELAY (100 * NS_PER_MS)
#define STEADY_RUN (10 * NS_PER_SECOND)

uint64_t backoff_fail(Backoff *backoff, uint64_t started, uint64_t now, uint64_t longest) {
    const uint64_t delay = now - started >= STEADY_RUN ? 0 : backoff->next_delay;
    backoff->next_delay = MIN(MAX(2 * delay, FIRST_DELAY), longest);
    backoff->failures[backoff->n_failures++ % CRASH_LOOP_FAILURES] = now;
    return delay;
}

bool backoff_is_looping(const Backoff *backoff, uint64_t now) {
    const uint64_t oldest = backoff->failures[backoff->n_failures % CRASH_LOOP_FAILURES];
    return backoff->n_failures >= CRASH_LOOP_FAILURES &&
           now - oldest <= NS_PER_SECOND * 60 * CRASH_LOOP_MINUTES;
}
