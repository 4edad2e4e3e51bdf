#include "bridge/session/wire.h"
#include "lib/testing.h"

#define BYTES(text) ((WireBytes){(const uint8_t *)(text), sizeof(text) - 1})

static void test_what_is_written_is_read(UNUSED void **state) {
    static const uint64_t numbers[] = {0, 127, 128, 255, 256, 65535, 65536, UINT32_MAX, UINT64_MAX};
    static uint8_t large[70000];
    large[sizeof large - 1] = 7;
    CLEANUP(wire_writer_deinit) WireWriter writer = {0};
    wire_put_array(&writer, ARRAY_SIZE(numbers) + 4);
    for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
        wire_put_uint(&writer, numbers[i]);
    wire_put_bool(&writer, true);
    wire_put_bool(&writer, false);
    wire_put_string(&writer, "four");
    wire_put_bin(&writer, large, sizeof large);

    WireReader reader;
    wire_open(&reader, wire_writer_bytes(&writer));
    for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
        assert_int_equal(wire_get_u64(&reader), numbers[i]);
    assert_true(wire_get_bool(&reader));
    assert_false(wire_get_bool(&reader));
    char text[5];
    wire_get_string(&reader, text, sizeof text);
    assert_string_equal(text, "four");
    const WireBytes bin = wire_get_bin(&reader);
    assert_int_equal(bin.size, sizeof large);
    assert_memory_equal(bin.data, large, sizeof large);
    assert_int_equal(wire_left(&reader), 0);
    assert_null(wire_error(&reader));
}

static void test_malformed_bytes_fail_at_once(UNUSED void **state) {
    const struct {
        WireBytes bytes;
        const char *error;
    } cases[] = {
        {BYTES(""), "it is empty"},
        {BYTES("\x01"), "it is not an array"},
        {BYTES("\xdd\x0f\xff\xff\xff"), "a value is cut short"},
        {BYTES("\x91\xdf\xff\xff\xff\xff"), "a value is cut short"},
        {BYTES("\x91\xc6\xff\xff\xff\xff"), "a value is cut short"},
        {BYTES("\x91\xcd\x01"), "a value is cut short"},
        {BYTES("\x91\xc1"), "a value has the reserved type 0xc1"},
        {BYTES("\x91\x01\x02"), "bytes follow its last field"},
        {BYTES("\x91\x91\x91\x91\x91\x91\x91\x91\x90"), "values are nested too deeply"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        WireReader reader;
        wire_open(&reader, cases[i].bytes);
        assert_int_equal(wire_get_u64(&reader), 0);
        assert_string_equal(wire_error(&reader), cases[i].error);
    }
}

static void test_unread_fields_of_any_type_are_passed_over(UNUSED void **state) {
    WireReader reader;
    WireReader inner;
    wire_open(&reader, BYTES("\x92\x97\x05\xc0\xca"
                             "1234\x81\x01\x02\xd4\x01x\xc7\x02\x01xy\x91\x91\x91\x91\x91\x90"
                             "\xd1\x01\x00"));
    wire_get_array(&reader, &inner, 7);
    assert_int_equal(wire_get_u32(&inner), 5);
    assert_int_equal(wire_get_u32(&reader), 256); /* in a signed format */
    assert_null(wire_error(&reader));
}

static void test_the_first_wrong_field_is_remembered(UNUSED void **state) {
    WireReader reader;
    WireReader inner;
    char text[4];
    wire_open(&reader, BYTES("\x92\x91\xff\x01"));
    wire_get_array(&reader, &inner, 1);
    assert_int_equal(wire_get_u64(&inner), 0);
    assert_int_equal(wire_get_u64(&reader), 0);
    assert_string_equal(wire_error(&reader), "a field is not an unsigned integer");

    wire_open(&reader, BYTES("\x91\x92\x01\x02"));
    wire_get_array(&reader, &inner, 1);
    assert_int_equal(wire_left(&inner), 0);
    assert_string_equal(wire_error(&inner), "an array is too long");

    wire_open(&reader, BYTES("\x91\xcf\0\0\0\1\0\0\0\0"));
    wire_get_u32(&reader);
    assert_string_equal(wire_error(&reader), "a number is too large");

    wire_open(&reader, BYTES("\x91\xd0\x80"));
    wire_get_u64(&reader);
    assert_string_equal(wire_error(&reader), "a field is not an unsigned integer");

    wire_open(&reader, BYTES("\x91\xa4long"));
    wire_get_string(&reader, text, sizeof text);
    assert_string_equal(wire_error(&reader), "a str is too long");

    wire_open(&reader, BYTES("\x91\xa3x\0y"));
    wire_get_string(&reader, text, sizeof text);
    assert_string_equal(wire_error(&reader), "a str holds a NUL");
    assert_string_equal(text, "");

    wire_open(&reader, BYTES("\x90"));
    wire_get_bin(&reader);
    assert_string_equal(wire_error(&reader), "a field is missing");
}

int main(void) {
    alarm(60);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_what_is_written_is_read),
        cmocka_unit_test(test_malformed_bytes_fail_at_once),
        cmocka_unit_test(test_unread_fields_of_any_type_are_passed_over),
        cmocka_unit_test(test_the_first_wrong_field_is_remembered),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
