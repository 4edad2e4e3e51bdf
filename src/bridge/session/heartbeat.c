#include "bridge/session/heartbeat.h"
#include "base/clock.h"

/* What a peer may ask for. */
#define SHORTEST_INTERVAL_US UINT64_C(1000)
#define LONGEST_INTERVAL_US (UINT64_C(86400) * 1000 * 1000)

void heartbeat_ask(Heartbeat *heartbeat) {
    heartbeat->must_ask = true;
    heartbeat->due = 0;
}

bool heartbeat_is_asking(const Heartbeat *heartbeat) {
    return heartbeat->must_ask || heartbeat->asked_at != 0;
}

BeatFrame heartbeat_make(Heartbeat *heartbeat, uint64_t interval, uint64_t origin, uint64_t now) {
    const BeatFrame beat = {
        .interval = interval / NS_PER_US,
        .time = now / NS_PER_US,
        .echo = heartbeat->their_time,
        .held = heartbeat->their_time ? (now - heartbeat->their_time_received) / NS_PER_US : 0,
        .wants_answer = heartbeat->must_ask,
    };
    if (heartbeat->must_ask)
        heartbeat->asked_at = now;
    heartbeat->must_ask = false;
    if (heartbeat->their_interval != 0)
        interval = MIN(interval, heartbeat->their_interval);
    heartbeat->due = now + interval - (now - origin) % interval;
    return beat;
}

void heartbeat_receive(Heartbeat *heartbeat, const BeatFrame *beat, uint64_t now,
                       uint64_t *round_trip) {
    heartbeat->their_interval =
        MIN(MAX(beat->interval, SHORTEST_INTERVAL_US), LONGEST_INTERVAL_US) * NS_PER_US;
    heartbeat->their_time = beat->time;
    heartbeat->their_time_received = now;
    heartbeat->due = beat->wants_answer ? 0 : MIN(heartbeat->due, now + heartbeat->their_interval);

    const uint64_t now_us = now / NS_PER_US;
    if (beat->echo == 0 || beat->echo > now_us)
        return;
    if (beat->echo >= heartbeat->asked_at / NS_PER_US)
        heartbeat->asked_at = 0;
    if (beat->held < now_us - beat->echo)
        *round_trip = (now_us - beat->echo - beat->held) * NS_PER_US;
}
