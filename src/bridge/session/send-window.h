/*
 * How many bytes a session keeps in flight: half as many again as the path holds, which is its
 * bandwidth times its delay. That keeps the path full, and leaves less than a round trip's worth
 * queued ahead of a small message. While a full window makes no queue, it grows faster.
 *
 * The delay is the shortest recent round trip. The bandwidth is sampled once in each round trip, as
 * the bytes that were in flight over the time that their acknowledgement took. A queue makes every
 * round trip longer, so now and then a long transfer lets it drain, and measures the delay again.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SEND_WINDOW_FIRST_SIZE = 128 << 10,
    SEND_WINDOW_SAMPLES = 4,
};

/* Positions count the bytes of a session's numbered frames. Times are as clock_now's. */
typedef struct SendWindow {
    size_t size;
    bool fills_path; /* a full window made a queue, when last seen */
    size_t streak;   /* the large frames' bytes acknowledged since the path was last empty */
    uint64_t delay;  /* 0: not known */
    uint64_t delay_measured_at;

    /* The sample being taken: */
    uint64_t awaited; /* the position whose acknowledgement ends it, or 0 */
    uint64_t sent_at;
    size_t in_flight;
    bool was_full;

    size_t samples[SEND_WINDOW_SAMPLES]; /* the size that each calls for; the largest counts */
    unsigned next_sample;
} SendWindow;

/* Also for a new connection, which may take another path. */
void send_window_init(SendWindow *window);

/* `is_idle`: next to nothing is in flight, so no queue of ours has lengthened it. */
void send_window_note_round_trip(SendWindow *window, uint64_t round_trip, bool is_idle,
                                 uint64_t now);
bool send_window_needs_delay(const SendWindow *window, uint64_t now);
/* The path has drained, and a round trip is about to be measured. */
void send_window_forget_delay(SendWindow *window);

/*
 * What may be in flight now. Sent at once into an empty path, a whole window would queue for more
 * than a round trip, so the second half opens as bytes are acknowledged.
 */
size_t send_window_limit(const SendWindow *window);

/* `has_more`: further frames wait for the window. */
void send_window_note_sent(SendWindow *window, uint64_t position, size_t in_flight, bool has_more,
                           uint64_t now);
void send_window_note_acknowledged(SendWindow *window, uint64_t position, uint64_t now);
