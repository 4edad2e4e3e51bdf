/* The ring, and the inbox that merges rings, with both ends in one process. */
#include "base/clock.h"
#include "driver/link/inbox.h"
#include "driver/link/memory.h"
#include "lib/testing.h"
#include <errno.h>

enum {
    SEGMENT = 32768,
    LINKS = 3,
    TYPE = 7,
    SMALL = RING_ALIGNMENT - sizeof(RecordHeader), /* fills one slot */
};

static Link writers[LINKS];
static Link readers[LINKS];
static Inbox inbox;
static Ring *const out = &writers[0].out;
static Ring *const in = &readers[0].in;

static int set_up(UNUSED void **state) {
    AUTO_CLOSE int presence = memory_create("presence", PRESENCE_SIZE);
    inbox_init(&inbox);
    for (size_t i = 0; i < LINKS; i++) {
        AUTO_CLOSE int memory = memory_create("link", link_memory_size(SEGMENT));
        assert_int_equal(link_init(&writers[i], -1, memory, presence, SEGMENT, true), 0);
        assert_int_equal(link_init(&readers[i], -1, memory, presence, SEGMENT, false), 0);
        assert_int_equal(inbox_add(&inbox, &readers[i]), 0);
    }
    return 0;
}

static int tear_down(UNUSED void **state) {
    inbox_deinit(&inbox);
    for (size_t i = 0; i < LINKS; i++) {
        link_deinit(&writers[i]);
        link_deinit(&readers[i]);
    }
    return 0;
}

/* The record's header, or NULL if there is no room. Its body repeats the number's low byte. */
static RecordHeader *put(Ring *ring, uint32_t number, size_t size) {
    uint8_t *body = ring_reserve(ring, size, 0);
    if (!body)
        return NULL;
    memset(body, (uint8_t)number, size);
    ring_publish(ring, TYPE, size, clock_now());
    return (RecordHeader *)body - 1;
}

static void take(uint32_t number, size_t size) {
    Record record;
    assert_int_equal(ring_peek(in, &record), 1);
    assert_int_equal(record.type, TYPE);
    assert_int_equal(record.size, size);
    for (size_t i = 0; i < size; i += 61)
        assert_int_equal(record.body[i], (uint8_t)number);
    ring_consume(in, &record);
}

static void assert_empty(void) {
    Record record;
    assert_int_equal(ring_peek(in, &record), 0);
    assert_int_equal(ring_backlog(out), 0);
}

static size_t size_for(uint32_t number) {
    return number * 7919 % (number % 5 ? 200 : SEGMENT / 3);
}

static void records_arrive_whole_and_in_order_however_far_the_reader_lags(UNUSED void **state) {
    uint32_t written = 0;
    uint32_t read = 0;
    for (uint32_t round = 0; round < 2000; round++) {
        for (uint32_t i = round * 31 % 23; i > 0 && put(out, written, size_for(written)); i--)
            written++;
        for (uint32_t i = round * 17 % 19; i > 0 && read < written; i--, read++)
            take(read, size_for(read));
    }
    for (; read < written; read++)
        take(read, size_for(read));
    assert_true(out->passed > 100 * SEGMENT);
    assert_empty();
}

static void a_reader_that_keeps_up_stays_in_the_first_pages(UNUSED void **state) {
    for (uint32_t i = 0; i < 1000; i++) {
        put(out, i, 100);
        take(i, 100);
        assert_true(out->at <= 4096);
    }
    assert_false(out->needs_trim);
}

static void a_lane_that_was_filled_to_its_end_can_be_left(UNUSED void **state) {
    uint32_t count = 0;
    while (put(out, count, SMALL))
        count++;
    assert_true(count >= SEGMENT / RING_ALIGNMENT - 1);
    for (uint32_t i = 0; i < count; i++)
        take(i, SMALL);
    assert_non_null(put(out, count, SMALL));
    take(count, SMALL);
}

static void headroom_is_kept_for_those_who_ask_for_none(UNUSED void **state) {
    assert_null(ring_reserve(out, SEGMENT, 0));
    while (ring_reserve(out, SMALL, SEGMENT / 2))
        ring_publish(out, TYPE, SMALL, clock_now());
    assert_non_null(ring_reserve(out, SEGMENT / 2 - RING_ALIGNMENT, 0));
}

static void a_size_that_leaves_the_lane_is_nonsense(UNUSED void **state) {
    static const uint32_t sizes[] = {1, sizeof(RecordHeader) - 1, SEGMENT - RING_ALIGNMENT + 1,
                                     UINT32_MAX};
    RecordHeader *header = put(out, 0, 0);
    Record record;
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
        header->size = sizes[i];
        assert_int_equal(ring_peek(in, &record), -EBADMSG);
    }
    header->size = SEGMENT - RING_ALIGNMENT;
    assert_int_equal(ring_peek(in, &record), 1);
}

static void jumps_cannot_make_a_circle(UNUSED void **state) {
    Record record;
    put(out, 0, 0)->type = RECORD_JUMP;
    memcpy(out->windows[0].start + SEGMENT, out->windows[0].start, sizeof(RecordHeader));
    assert_int_equal(ring_peek(in, &record), -EBADMSG);
}

static void false_progress_keeps_the_writer_inside_its_lanes(UNUSED void **state) {
    for (uint32_t i = 0; i < 5000; i++) {
        *in->progress = i % 300 ? 0 : UINT64_MAX;
        const uint8_t *at = (const uint8_t *)put(out, i, size_for(i));
        assert_true(!at || (at >= out->windows[0].start &&
                            at + size_for(i) < out->windows[0].start + 2 * SEGMENT));
        assert_true(ring_backlog(out) <= out->passed);
    }
}

static void only_an_empty_and_resting_ring_is_trimmed(UNUSED void **state) {
    const uint8_t *body = (const uint8_t *)(put(out, 1, SEGMENT / 2) + 1);
    ring_trim(out);
    ring_trim(out);
    take(1, SEGMENT / 2);
    put(out, 2, 8);
    take(2, 8);
    ring_trim(out);
    assert_int_equal(*body, 1);
    ring_trim(out);
    assert_int_equal(*body, 0);
    assert_false(out->needs_trim);
    assert_empty();
    put(out, 3, 8);
    take(3, 8);
}

/* The number in the round's next record, or -1. */
static int next_number(void) {
    Record record;
    Link *link = inbox_next(&inbox, &record);
    if (!link)
        return -1;
    const int number = record.body[0];
    inbox_consume(&inbox, link);
    return number;
}

static void links_are_merged_by_their_stamps(UNUSED void **state) {
    assert_false(inbox_is_pending(&inbox));
    for (uint32_t i = 0; i < 20; i++)
        put(&writers[i * i / 3 % LINKS].out, i, 1)->stamp = i + 1;
    assert_true(inbox_is_pending(&inbox));
    inbox_begin(&inbox);
    for (int i = 0; i < 20; i++)
        assert_int_equal(next_number(), i);
    assert_int_equal(next_number(), -1);
    assert_false(inbox_is_pending(&inbox));
}

static void a_stamp_in_the_future_delays_only_its_own_link(UNUSED void **state) {
    put(&writers[0].out, 0, 1)->stamp = UINT64_MAX;
    put(&writers[1].out, 1, 1);
    put(&writers[1].out, 2, 1);
    inbox_begin(&inbox);
    assert_int_equal(next_number(), 1);
    assert_int_equal(next_number(), 2);
    inbox_begin(&inbox);
    assert_int_equal(next_number(), 0);
}

static void a_flood_with_old_stamps_does_not_shut_others_out(UNUSED void **state) {
    int number = 0;
    put(&writers[1].out, 1, 1);
    inbox_begin(&inbox);
    for (size_t i = 0; number == 0; i++) {
        assert_true(i < 4 * SEGMENT / RING_ALIGNMENT);
        put(&writers[0].out, 0, 1)->stamp = 0;
        number = next_number();
    }
    assert_int_equal(number, 1);
}

static void a_broken_link_can_be_removed_within_a_round(UNUSED void **state) {
    Record record;
    put(&writers[0].out, 0, 1)->size = 1;
    put(&writers[LINKS - 1].out, 5, 1);
    inbox_begin(&inbox);
    assert_ptr_equal(inbox_next(&inbox, &record), &readers[0]);
    assert_null(record.body);
    inbox_remove(&inbox, &readers[0]);
    assert_int_equal(next_number(), 5);
    assert_int_equal(next_number(), -1);
}

static void a_spinner_sees_records_and_signals(UNUSED void **state) {
    _Atomic uint32_t signal = 0;
    assert_false(inbox_has_news(&inbox, &signal, 3));
    signal = 1;
    assert_true(inbox_has_news(&inbox, &signal, 3));
    signal = 0;
    put(&writers[1].out, 0, 1);
    assert_true(inbox_has_news(&inbox, &signal, 3));
}

int main(void) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(records_arrive_whole_and_in_order_however_far_the_reader_lags),
        TEST(a_reader_that_keeps_up_stays_in_the_first_pages),
        TEST(a_lane_that_was_filled_to_its_end_can_be_left),
        TEST(headroom_is_kept_for_those_who_ask_for_none),
        TEST(a_size_that_leaves_the_lane_is_nonsense),
        TEST(jumps_cannot_make_a_circle),
        TEST(false_progress_keeps_the_writer_inside_its_lanes),
        TEST(only_an_empty_and_resting_ring_is_trimmed),
        TEST(links_are_merged_by_their_stamps),
        TEST(a_stamp_in_the_future_delays_only_its_own_link),
        TEST(a_flood_with_old_stamps_does_not_shut_others_out),
        TEST(a_broken_link_can_be_removed_within_a_round),
        TEST(a_spinner_sees_records_and_signals),
    };
    alarm(120);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
