#include "base/clock.h"
#include <stdbool.h>

enum {
    TRIES = 8
};

/* The coarse clocks stand still between ticks, so their difference is exact. It needs no /proc. */
static uint64_t read_wall_lead(void) {
    for (int i = 0; i < TRIES; i++) {
        const uint64_t monotonic = clock_now_coarse();
        const uint64_t wall = clock_ns(CLOCK_REALTIME_COARSE);
        if (clock_now_coarse() == monotonic)
            return wall - monotonic;
    }
    return 0;
}

ClockReading clock_read(void) {
    return (ClockReading){.now = clock_now(), .wall_lead = read_wall_lead()};
}

static bool fits(uint64_t offset, ClockReading before, ClockReading theirs, ClockReading after) {
    return theirs.now - offset - before.now <= after.now - before.now;
}

uint64_t clock_offset(ClockReading before, ClockReading theirs, ClockReading after) {
    /* The wall clock may have been set in between, or a library may be faking it. */
    const uint64_t leads[] = {after.wall_lead, before.wall_lead};
    for (int i = 0; i < 2; i++)
        if (leads[i] && theirs.wall_lead &&
            fits(leads[i] - theirs.wall_lead, before, theirs, after))
            return leads[i] - theirs.wall_lead;
    if (fits(0, before, theirs, after))
        return 0;
    return theirs.now - (before.now + (after.now - before.now) / 2);
}
