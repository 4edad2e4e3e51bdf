/* When to send heartbeats on a connection, and the round trip that they measure. */
#pragma once

#include "bridge/session/frame.h"

/* All zeros before the connection opens. Times are as clock_now's. */
typedef struct Heartbeat {
    uint64_t due;
    uint64_t their_interval; /* 0: not known yet */
    uint64_t their_time;     /* of their last beat, and when that came */
    uint64_t their_time_received;
    uint64_t asked_at; /* when we asked for an answer that has not come yet, or 0 */
    bool must_ask;
} Heartbeat;

/* Sends a beat at once, and has the peer answer it. */
void heartbeat_ask(Heartbeat *heartbeat);
bool heartbeat_is_asking(const Heartbeat *heartbeat);

/*
 * Makes the beat that is due. The next falls on a multiple of the shorter of both sides' intervals,
 * counted from `origin`, so that the beats for all peers share one wake-up.
 */
BeatFrame heartbeat_make(Heartbeat *heartbeat, uint64_t interval, uint64_t origin, uint64_t now);

/* Sets `*round_trip` if the beat shows one. */
void heartbeat_receive(Heartbeat *heartbeat, const BeatFrame *beat, uint64_t now,
                       uint64_t *round_trip);
