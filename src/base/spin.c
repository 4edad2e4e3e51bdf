#include "base/spin.h"
#include "base/clock.h"
#include "base/macros.h"
#include <sched.h>
#include <string.h>

static const uint64_t spin_limit = 80 * NS_PER_US;
static const uint64_t yield_after = 20 * NS_PER_US;
/* A call to a near host that has to wake both bridges and the service. */
static const uint64_t relayed_spin_limit = 250 * NS_PER_US;
/* A round trip to a near host. Whoever brings the answer may be waiting for this very core. */
static const uint64_t remote_spin_limit = 500 * NS_PER_US;
static const uint64_t idle_yield = 4 * NS_PER_US;
static const uint64_t rival_gap = 50 * NS_PER_US;
static const uint64_t rival_span = 100 * NS_PER_MS;
static const uint64_t slow_yield = 1 * NS_PER_MS;
static const uint64_t crowded_pause = 4 * NS_PER_MS;

enum {
    MAX_DOUBLINGS = 8,
    /* If the other side shares the core and does not take it, only sleeping will hand it over. */
    MAX_IDLE_YIELDS = 2,
    RIVAL_MESSAGES = 8,
    MOVE_OFTEN = 8,
    MOVE_SELDOM = 64,
};

bool spin_is_enabled(void) {
    const char *value = getenv("BINDERMESH_SPIN");
    return !value ||
           (strcmp(value, "0") != 0 && strcmp(value, "no") != 0 && strcmp(value, "off") != 0);
}

/* Two that yield to each other stay on their core, but a sleeper is woken on an idle one. */
static bool is_time_to_move(uint32_t shared_waits) {
    return shared_waits > 0 &&
           shared_waits % (shared_waits < MOVE_SELDOM ? MOVE_OFTEN : MOVE_SELDOM) == 0;
}

void spin_note_rivals(SpinHistory *history, uint32_t messages, uint64_t span, uint64_t now) {
    if (messages >= RIVAL_MESSAGES && span <= messages * rival_gap)
        history->rivals_until = now + rival_span;
}

void spin_begin(Spin *spin, SpinHistory *history, bool allowed, int peer_cpu) {
    const uint64_t now = clock_now();
    const bool is_local = !history->is_remote && !history->is_relayed;
    *spin = (Spin){
        .start = now,
        .now = now,
        .limit = is_local             ? spin_limit
                 : history->is_remote ? remote_spin_limit
                                      : relayed_spin_limit,
        .yield_after = is_local ? yield_after : 0,
        .shares_core = is_local && peer_cpu == sched_getcpu(),
        .has_rivals = now < history->rivals_until,
    };
    spin->may_yield = spin->has_rivals || now >= history->crowded_until;
    history->shared_waits = spin->shares_core ? history->shared_waits + 1 : 0;
    if (history->pause > 0 && !spin->has_rivals)
        history->pause--;
    else if (!is_time_to_move(history->shared_waits))
        spin->active = allowed && (spin->may_yield || !spin->shares_core);
    spin->tried = spin->active;
}

bool spin_continue(Spin *spin) {
    const uint64_t before = spin->now;
    const bool yields = spin->shares_core || before - spin->start >= spin->yield_after;
    if (before - spin->start >= spin->limit || (yields && !spin->may_yield) ||
        spin->idle_yields == MAX_IDLE_YIELDS)
        return spin->active = false;

    if (yields)
        sched_yield();
    else
        spin_relax();
    spin->now = clock_now();
    spin->idle_yields += spin->shares_core && spin->now - before < idle_yield;
    spin->crowded = yields && !spin->has_rivals && spin->now - before >= slow_yield;
    if (spin->has_rivals && spin->now - before > idle_yield)
        spin->start += spin->now - before - idle_yield; /* only our own time counts */
    return true;
}

bool spin_end(const Spin *spin, SpinHistory *history) {
    const uint64_t now = spin->active ? spin->now : clock_now();
    const bool was_short = spin->active || now - spin->start < spin->limit;
    if (spin->crowded) {
        const uint64_t pause = crowded_pause << history->crowded_rounds;
        const bool again = now < history->crowded_until + pause;
        history->crowded_rounds = again ? MIN(history->crowded_rounds + 1, MAX_DOUBLINGS) : 0;
        history->crowded_until = now + (crowded_pause << history->crowded_rounds);
    } else if (was_short) {
        history->failures = 0;
        history->pause = 0;
    } else if (spin->tried) {
        history->pause = (1U << history->failures) - 1;
        history->failures = MIN(history->failures + 1, MAX_DOUBLINGS);
    }
    return was_short && !spin->crowded;
}
