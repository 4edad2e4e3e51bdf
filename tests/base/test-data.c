/* The parts of src/base that only compute: containers, text, time and releases. */
#include "base/android-release.h"
#include "base/buffer.h"
#include "base/clock.h"
#include "base/list.h"
#include "base/procfs.h"
#include "base/table.h"
#include "base/text.h"
#include "lib/testing.h"
#include <errno.h>

typedef struct Item {
    uint64_t key;
    UT_hash_handle by_key;
    List entry;
} Item;

TABLE_DEFINE(item_table, Item, key, by_key)

static void a_buffer_grows_and_is_consumed_from_the_front(UNUSED void **state) {
    CLEANUP(buffer_deinit) Buffer buffer = {0};
    assert_int_equal(buffer_append(&buffer, NULL, 0), 0);
    assert_int_equal(buffer_append(&buffer, "abc", 3), 0);
    assert_int_equal(buffer_printf(&buffer, "%1000d", 7), 0);
    assert_int_equal(buffer.size, 1003);
    assert_int_equal(strlen((char *)buffer.data), 1003);
    buffer_consume(&buffer, 1001);
    assert_int_equal(buffer.size, 2);
    assert_memory_equal(buffer.data, " 7", 2);
    buffer_consume(&buffer, 3);
    assert_int_equal(buffer.size, 0);
}

static void a_buffer_that_cannot_grow_stays_as_it_was(UNUSED void **state) {
    CLEANUP(buffer_deinit) Buffer buffer = {0};
    assert_int_equal(buffer_printf(&buffer, "kept"), 0);
    assert_int_equal(buffer_reserve(&buffer, SIZE_MAX), -ENOMEM);
    assert_int_equal(buffer_reserve(&buffer, SIZE_MAX - 3), -ENOMEM);
    assert_string_equal(buffer.data, "kept");
}

static void a_list_keeps_its_order_while_entries_leave(UNUSED void **state) {
    Item items[5];
    List list;
    list_init(&list);
    assert_null(LIST_FIRST_OF(&list, Item, entry));
    for (size_t i = 1; i < ARRAY_SIZE(items); i++)
        list_append(&list, &items[i].entry);
    list_prepend(&list, &items[0].entry);
    LIST_FOR_EACH (item, &list, Item, entry)
        if ((item - items) % 2 == 0)
            list_unlink(&item->entry);
    list_unlink(&items[0].entry);
    assert_false(list_is_linked(&items[0].entry));
    assert_ptr_equal(LIST_POP(&list, Item, entry), &items[1]);
    assert_ptr_equal(LIST_POP(&list, Item, entry), &items[3]);
    assert_null(LIST_POP(&list, Item, entry));
    assert_true(list_is_empty(&list));
}

static void a_table_spreads_keys_that_differ_only_in_high_bits(UNUSED void **state) {
    static Item items[2000];
    Item *table = NULL;
    for (uint64_t i = 0; i < ARRAY_SIZE(items); i++) {
        items[i].key = i << 48;
        assert_true(item_table_add(&table, &items[i]));
    }
    assert_int_equal(items[0].by_key.tbl->noexpand, 0);
    TABLE_FOR_EACH (item, table, Item, by_key)
        if ((item - items) % 2)
            item_table_remove(&table, item);
    for (uint64_t i = 0; i < ARRAY_SIZE(items); i++)
        assert_ptr_equal(item_table_find(table, i << 48), i % 2 ? NULL : &items[i]);
    TABLE_FOR_EACH (item, table, Item, by_key)
        item_table_remove(&table, item);
    assert_null(table);
}

static void only_the_shortest_form_of_a_real_character_is_utf8(UNUSED void **state) {
    static const struct {
        const char *text;
        uint32_t character; /* 0: not UTF-8 */
    } cases[] = {
        {"a", 'a'},
        {"\xc3\xa9", 0xe9},
        {"\xe2\x82\xac", 0x20ac},
        {"\xf4\x8f\xbf\xbf", 0x10ffff},
        {"", 0},
        {"\x80", 0},
        {"\xc3", 0},
        {"\xc3x", 0},
        {"\xc0\xaf", 0},
        {"\xe0\x80\xaf", 0},
        {"\xed\xa0\x80", 0},
        {"\xf4\x90\x80\x80", 0},
        {"\xf8\x88\x80\x80\x80", 0},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        const size_t size = strlen(cases[i].text);
        uint32_t character = 0;
        assert_int_equal(text_decode_utf8(cases[i].text, size, &character),
                         cases[i].character ? size : 0);
        assert_int_equal(character, cases[i].character);
    }
}

static void what_could_steer_a_terminal_is_escaped(UNUSED void **state) {
    static const char text[] = "\xc3\xa9\n\x1b[\x7f\xc2\x9b\xe2\x80\xa8\xff\0z";
    char out[4 * sizeof text];
    assert_string_equal(text_escape(out, sizeof out, text, sizeof text - 1),
                        "\xc3\xa9\\x0a\\x1b[\\x7f\\xc2\\x9b\\xe2\\x80\\xa8\\xff\\x00z");
}

static void text_that_looks_like_an_escape_is_escaped(UNUSED void **state) {
    static const char text[] = "\x01 \\x01 \\xyz a\\b \\\x01 \\x0";
    char out[4 * sizeof text];
    assert_string_equal(text_escape(out, sizeof out, text, sizeof text - 1),
                        "\\x01 \\x5cx01 \\xyz a\\b \\\\x01 \\x0");
}

static void any_bytes_become_utf8_and_come_back(UNUSED void **state) {
    static const char *const cases[][2] = {
        {"", ""},
        {"a\x01\\x01\u00e9\ufffd", "a\x01\\x01\u00e9\ufffd"},
        {"\xff\xfe", "\ufffdff\ufffdfe"},
        {"\ufffdff", "\ufffdef\ufffdbf\ufffdbdff"},
        {"\ufffd\xff", "\ufffd\ufffdff"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        CLEANUP(buffer_deinit) Buffer text = {0};
        assert_int_equal(text_to_utf8(&text, cases[i][0], strlen(cases[i][0])), 0);
        assert_string_equal(text.data, cases[i][1]);
        text_from_utf8((char *)text.data);
        assert_string_equal(text.data, cases[i][0]);
    }
}

static void text_is_cut_between_characters_and_says_so(UNUSED void **state) {
    char out[8];
    assert_string_equal(text_escape(out, sizeof out, "1234567", 7), "1234567");
    assert_string_equal(text_escape(out, sizeof out, "12345678", 8), "1234...");
    assert_string_equal(text_escape(out, sizeof out, "123\xc3\xa9xyz", 8), "123...");
    assert_string_equal(text_escape(out, sizeof out, "1\n234", 5), "1...");
    assert_string_equal(text_escape(out, 4, "\n", 1), "...");
}

static void a_timeout_never_ends_before_its_deadline(UNUSED void **state) {
    assert_int_equal(clock_timeout_ms(UINT64_MAX, 5), -1);
    assert_int_equal(clock_timeout_ms(4, 5), 0);
    assert_int_equal(clock_timeout_ms(6, 5), 1);
    assert_int_equal(clock_timeout_ms(5 + NS_PER_MS, 5), 1);
    assert_int_equal(clock_timeout_ms(UINT64_MAX / 2, 5), INT32_MAX);
}

static void every_release_is_parsed_from_its_name(UNUSED void **state) {
    Release parsed = RELEASE_COUNT;
    for (Release release = 0; release < RELEASE_COUNT; release++) {
        assert_int_equal(release_parse(release_name(release), &parsed), 0);
        assert_int_equal(parsed, release);
    }
    assert_int_equal(release_parse("12l", &parsed), 0);
    assert_int_equal(parsed, RELEASE_12);
    assert_int_equal(release_parse("15", &parsed), 0);
    assert_int_equal(parsed, RELEASE_15C);
    assert_int_equal(release_parse("3", &parsed), -EINVAL);
    assert_int_equal(release_parse("", &parsed), -EINVAL);
}

static void an_integer_is_whole_and_within_its_range(UNUSED void **state) {
    int64_t number = 0;
    assert_true(text_parse_integer("-5", -5, 7, &number));
    assert_int_equal(number, -5);
    assert_true(text_parse_integer("7", -5, 7, &number));
    assert_int_equal(number, 7);
    static const char *const bad[] = {"", "8", "-6", "3x", "3 ", "0x3"};
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
        assert_false(text_parse_integer(bad[i], -5, 7, &number));
    assert_false(text_parse_integer("9223372036854775808", 0, INT64_MAX, &number));
}

static void a_programs_name_does_not_shift_the_fields_of_stat(UNUSED void **state) {
    const char *stat = "12 (a) R 9 (b) Z 34 12 12 0 -1 4194308";
    assert_int_equal(procfs_stat_field(stat, STAT_STATE), 'Z');
    assert_int_equal(procfs_stat_field(stat, STAT_PARENT), 34);
    assert_int_equal(procfs_stat_field(stat, STAT_FLAGS), 4194308);
    assert_int_equal(procfs_stat_field(stat, STAT_THREADS), 0);
    assert_int_equal(procfs_stat_field("", STAT_PARENT), 0);
}

static void a_list_of_numbers_in_status_ends_with_its_line(UNUSED void **state) {
    const char *status = "Name:\tx\nGroups:\t4 4294967294 \n5\n";
    const char *at = procfs_after(status, "\nGroups:");
    uint32_t number = 0;
    assert_true(procfs_next_number(&at, &number) && number == 4);
    assert_true(procfs_next_number(&at, &number) && number == 4294967294);
    assert_false(procfs_next_number(&at, &number));
    at = procfs_after(status, "\nUid:");
    assert_false(procfs_next_number(&at, &number));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_buffer_grows_and_is_consumed_from_the_front),
        cmocka_unit_test(a_buffer_that_cannot_grow_stays_as_it_was),
        cmocka_unit_test(a_list_keeps_its_order_while_entries_leave),
        cmocka_unit_test(a_table_spreads_keys_that_differ_only_in_high_bits),
        cmocka_unit_test(only_the_shortest_form_of_a_real_character_is_utf8),
        cmocka_unit_test(what_could_steer_a_terminal_is_escaped),
        cmocka_unit_test(text_that_looks_like_an_escape_is_escaped),
        cmocka_unit_test(any_bytes_become_utf8_and_come_back),
        cmocka_unit_test(text_is_cut_between_characters_and_says_so),
        cmocka_unit_test(a_timeout_never_ends_before_its_deadline),
        cmocka_unit_test(every_release_is_parsed_from_its_name),
        cmocka_unit_test(an_integer_is_whole_and_within_its_range),
        cmocka_unit_test(a_programs_name_does_not_shift_the_fields_of_stat),
        cmocka_unit_test(a_list_of_numbers_in_status_ends_with_its_line),
    };
    alarm(120);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
