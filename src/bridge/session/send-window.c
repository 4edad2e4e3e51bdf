#include "bridge/session/send-window.h"
#include "base/clock.h"
#include "bridge/session/session.h"

/* Below this, a round trip depends more on the two hosts' schedulers than on the path. */
#define SHORTEST_DELAY NS_PER_MS
#define DELAY_LIFETIME (10 * NS_PER_SECOND)
/* The window, over what the path has been seen to hold. At 2, a whole round trip would queue. */
#define STEADY_GAIN 1.5
#define GROWING_GAIN 1.8

void send_window_init(SendWindow *window) {
    *window = (SendWindow){.size = SEND_WINDOW_FIRST_SIZE};
}

void send_window_note_round_trip(SendWindow *window, uint64_t round_trip, bool is_idle,
                                 uint64_t now) {
    round_trip = MAX(round_trip, SHORTEST_DELAY);
    if (window->delay == 0 || round_trip <= window->delay ||
        (is_idle && now >= window->delay_measured_at + DELAY_LIFETIME / 2)) {
        window->delay = round_trip;
        window->delay_measured_at = now;
    }
}

bool send_window_needs_delay(const SendWindow *window, uint64_t now) {
    return window->delay != 0 && now >= window->delay_measured_at + DELAY_LIFETIME;
}

void send_window_forget_delay(SendWindow *window) {
    window->delay = 0;
}

size_t send_window_limit(const SendWindow *window) {
    return window->fills_path ? MIN((window->size + window->streak) / 2, window->size)
                              : window->size;
}

void send_window_note_sent(SendWindow *window, uint64_t position, size_t in_flight, bool has_more,
                           uint64_t now) {
    const bool is_full =
        in_flight >= window->size || (has_more && send_window_limit(window) == window->size);
    /* A sample covers all that is sent at one moment. One of a full window tells the most. */
    if (window->awaited != 0 && now != window->sent_at && (window->was_full || !is_full))
        return;
    window->awaited = position;
    window->sent_at = now;
    window->in_flight = in_flight;
    window->was_full = is_full;
}

void send_window_note_acknowledged(SendWindow *window, uint64_t position, uint64_t now) {
    if (window->awaited == 0 || position < window->awaited)
        return;
    window->awaited = 0;
    if (window->delay == 0)
        return;
    const double share = (double)window->delay / (double)MAX(now - window->sent_at, window->delay);
    const bool has_queued = share < 0.75;
    const double gain = has_queued ? STEADY_GAIN : GROWING_GAIN;
    const size_t sample = (size_t)(gain * share * (double)window->in_flight);
    /* A sender that had little to send has learnt nothing about how much the path can take. */
    if (sample < window->size && !window->was_full)
        return;
    window->fills_path = window->was_full && has_queued;
    window->samples[window->next_sample++ % SEND_WINDOW_SAMPLES] = sample;
    size_t size = SESSION_MIN_WINDOW;
    for (size_t i = 0; i < SEND_WINDOW_SAMPLES; i++)
        size = MAX(size, window->samples[i]);
    window->size = MIN(size, SESSION_MAX_WINDOW);
}
