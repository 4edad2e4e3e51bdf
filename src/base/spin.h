/*
 * When and how a waiter spins before it sleeps.
 *
 * Waking a sleeping core costs tens of microseconds, so a wait that is likely to be short is worth
 * spinning through. Each spin that ends with nothing doubles the number of waits that sleep at
 * once; a wait that proves short, spun or slept, ends that pause. A spinner gives its core away at
 * once if the other side last ran on it, and after a while in any case. Where that hands the core
 * to an unrelated busy process, sleeping is better, since a sleeper is woken without delay.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* What one kind of wait has learnt. All zeros is a fresh one. */
typedef struct SpinHistory {
    /* Set by the owner. Either means that more threads than two need a core, so yield at once. */
    bool is_remote;  /* the other side is across the network */
    bool is_relayed; /* the other side is the bridge */
    uint32_t failures;
    uint32_t pause;          /* waits left that go straight to sleep */
    uint64_t crowded_until;  /* yielding has proved slow: none until then */
    uint32_t crowded_rounds; /* how often in a row */
    uint32_t shared_waits;   /* in a row on the other side's core */
    uint64_t rivals_until;   /* see spin_note_rivals */
} SpinHistory;

/* One wait. Only spin_begin and spin_end touch the history, so the rest needs no lock. */
typedef struct Spin {
    uint64_t start;
    uint64_t now;
    uint64_t limit;
    uint64_t yield_after;
    bool active;
    bool tried;
    bool shares_core;
    bool may_yield;
    bool crowded;
    bool has_rivals;
    unsigned idle_yields; /* nobody else wanted the core */
} Spin;

/* False when BINDERMESH_SPIN is 0, no or off. */
bool spin_is_enabled(void);

/*
 * The other side has sent `messages` in the `span` that ends `now`. If that is a high rate, a slow
 * yield goes to its other clients, and taking turns with them is far cheaper than all of us
 * sleeping.
 */
void spin_note_rivals(SpinHistory *history, uint32_t messages, uint64_t span, uint64_t now);

/* `peer_cpu` is where the other side last ran. Sets `spin->active` if spinning is worth a try. */
void spin_begin(Spin *spin, SpinHistory *history, bool allowed, int peer_cpu);
/* Lets a moment pass. False: the time is up, so sleep. */
bool spin_continue(Spin *spin);
/* The wait is over, by spinning or after a sleep. Returns whether it was short enough to spin. */
bool spin_end(const Spin *spin, SpinHistory *history);

static inline void spin_relax(void) {
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}
