/* Parcels without a connection: their bytes, and what bad ones do. */
#include "client/ipc/internal.h"
#include "lib/testing.h"
#include <fcntl.h>
#include <string.h>

#define WORDS(...) (const uint32_t[]){__VA_ARGS__}, sizeof((const uint32_t[]){__VA_ARGS__})
#define NULL_BINDER BINDER_TYPE_BINDER, 0, 0, 0, 0, 0

static bm_parcel *parcel_of_release(Release release, const char *interface) {
    return parcel_new_in_form(NULL, &(FlatForm){dialect_of(release), MARKER_SYSTEM}, interface);
}

static bm_parcel *parcel_of(const uint32_t *words, size_t size) {
    bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    bm_parcel_write_raw(parcel, words, size);
    return parcel;
}

static void assert_content(const bm_parcel *parcel, const uint32_t *words, size_t size) {
    assert_int_equal(bm_parcel_error(parcel), 0);
    assert_int_equal(bm_parcel_size(parcel), size);
    assert_memory_equal(bm_parcel_data(parcel), words, size);
}

static void numbers_are_aligned_to_four(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    bm_parcel_write_bool(parcel, true);
    bm_parcel_write_i64(parcel, -2);
    bm_parcel_write_float(parcel, 1.5F);
    bm_parcel_write_double(parcel, -2.0);
    bm_parcel_write_i32(parcel, 7);
    assert_content(parcel, WORDS(1, 0xfffffffe, 0xffffffff, 0x3fc00000, 0, 0xc0000000, 7));

    assert_true(bm_parcel_read_bool(parcel));
    assert_true(bm_parcel_read_i64(parcel) == -2);
    assert_true(bm_parcel_read_float(parcel) == 1.5F);
    assert_true(bm_parcel_read_double(parcel) == -2.0);
    assert_int_equal(bm_parcel_read_i32(parcel), 7);
    assert_int_equal(bm_parcel_remaining(parcel), 0);
}

static void strings_travel_as_utf16(UNUSED void **state) {
    static const char text[] = "a\u00e9\u20ac\U0001f600";
    AUTO_PARCEL bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    bm_parcel_write_string(parcel, text);
    bm_parcel_write_string(parcel, "");
    bm_parcel_write_string(parcel, NULL);
    bm_parcel_write_string(parcel, "ab");
    assert_content(parcel, WORDS(5, 0x00e90061, 0xd83d20ac, 0xde00, 0, 0, ~0U, 2, 0x00620061, 0));

    FlatReader reader = *parcel_reader(parcel);
    const String16 first = flat_read_string16(&reader);
    assert_true(string16_equals(first, text));
    assert_false(string16_equals(first, "a\u00e9"));
    assert_false(string16_equals((String16){first.units, 2}, text));
    char exact[sizeof text];
    assert_int_equal(string16_to_utf8(first, exact, sizeof exact), sizeof text - 1);
    assert_int_equal(string16_to_utf8(first, exact, sizeof exact - 1), -ENAMETOOLONG);

    assert_string_equal(bm_parcel_read_string(parcel), text);
    assert_string_equal(bm_parcel_read_string(parcel), "");
    assert_null(bm_parcel_read_string(parcel));
    assert_string_equal(bm_parcel_read_string(parcel), "ab");
    assert_int_equal(bm_parcel_error(parcel), 0);
}

static void assert_string_fails(int status, const uint32_t *words, size_t size) {
    AUTO_PARCEL bm_parcel *parcel = parcel_of(words, size);
    assert_null(bm_parcel_read_string(parcel));
    assert_int_equal(bm_parcel_error(parcel), status);
}

static void bad_strings_fail(UNUSED void **state) {
    assert_string_fails(BM_NOT_ENOUGH_DATA, WORDS(2, 0x00620061));
    assert_string_fails(BM_NOT_ENOUGH_DATA, WORDS(0x7ffffffe, 0));
    assert_string_fails(BM_BAD_VALUE, WORDS(0xfffffffe, 0));
    assert_string_fails(BM_BAD_VALUE, WORDS(1, 0x00620061));
    assert_string_fails(-EILSEQ, WORDS(3, 0x00000061, 0x62));
    assert_string_fails(-EILSEQ, WORDS(1, 0xd83d));
    assert_string_fails(-EILSEQ, WORDS(2, 0xd83dde00, 0));

    AUTO_PARCEL bm_parcel *half = bm_parcel_new(NULL, NULL);
    size_t count = 0;
    bm_parcel_write_utf16(half, (const uint16_t[]){0xd83d}, 1);
    assert_int_equal(bm_parcel_read_utf16(half, &count)[0], 0xd83d);
    assert_int_equal(count, 1);
    bm_parcel_write_string(half, "\xc0\xaf");
    assert_int_equal(bm_parcel_error(half), -EILSEQ);
}

static void bytes_and_string8_are_padded(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    bm_parcel_write_bytes(parcel, "abcde", 5);
    bm_parcel_write_bytes(parcel, "", 0);
    bm_parcel_write_bytes(parcel, NULL, 0);
    bm_parcel_write_string8(parcel, "abcd");
    bm_parcel_write_string8(parcel, "");
    assert_content(parcel, WORDS(5, 0x64636261, 0x65, 0, ~0U, 4, 0x64636261, 0, 0, 0));

    size_t size = 0;
    assert_memory_equal(bm_parcel_read_bytes(parcel, &size), "abcde", 5);
    assert_int_equal(size, 5);
    assert_non_null(bm_parcel_read_bytes(parcel, &size));
    assert_null(bm_parcel_read_bytes(parcel, &size));
    assert_string_equal(bm_parcel_read_string8(parcel), "abcd");
    assert_string_equal(bm_parcel_read_string8(parcel), "");

    AUTO_PARCEL bm_parcel *old = parcel_of_release(RELEASE_10, NULL);
    bm_parcel_write_string8(old, "");
    assert_content(old, WORDS(0));
    assert_string_equal(bm_parcel_read_string8(old), "");
}

static void the_first_failure_sticks(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *parcel = parcel_of(WORDS(1000, 5));
    assert_int_equal(bm_parcel_read_count(parcel), -1);
    assert_int_equal(bm_parcel_read_i32(parcel), 0);
    bm_parcel_write_i32(parcel, 1);
    assert_int_equal(bm_parcel_size(parcel), 8);
    assert_int_equal(bm_parcel_error(parcel), BM_NOT_ENOUGH_DATA);

    AUTO_PARCEL bm_parcel *huge = bm_parcel_new(NULL, NULL);
    bm_parcel_write_bytes(huge, "", SIZE_MAX);
    assert_int_equal(bm_parcel_error(huge), -EMSGSIZE);

    bm_parcel_write_string8(NULL, "");
    bm_parcel_write_object(NULL, NULL);
    assert_null(bm_parcel_read_string(NULL));
    assert_null(bm_parcel_read_object(NULL));
    assert_int_equal(bm_parcel_read_fd(NULL), -1);
    assert_int_equal(bm_parcel_read_exception(NULL), -ENOMEM);
}

static void tokens_and_null_binders_follow_the_release(UNUSED void **state) {
    static const struct {
        Release release;
        size_t n_words;
        uint32_t words[12];
    } cases[] = {
        {RELEASE_9, 9, {0x00400000, 1, 'I', NULL_BINDER}},
        {RELEASE_10, 10, {0x80000000, ~0U, 1, 'I', NULL_BINDER}},
        {RELEASE_12, 12, {0x80000000, ~0U, 0x53595354, 1, 'I', NULL_BINDER, 1}},
        {RELEASE_16, 12, {0x80000000, ~0U, 0x53595354, 1, 'I', NULL_BINDER, 0}},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        AUTO_PARCEL bm_parcel *written = parcel_of_release(cases[i].release, "I");
        bm_parcel_write_object(written, NULL);
        assert_content(written, cases[i].words, 4 * cases[i].n_words);
        assert_int_equal(parcel_reader(written)->n_offsets, 0);

        AUTO_PARCEL bm_parcel *read = parcel_of(cases[i].words, 4 * cases[i].n_words);
        assert_int_equal(bm_parcel_read_token(read, "I"), 0);
        assert_null(bm_parcel_read_object(read));
        assert_int_equal(bm_parcel_error(read), 0);
        assert_int_equal(bm_parcel_remaining(read), 0);
        assert_int_equal(parcel_form(read)->dialect->release, cases[i].release);
        assert_int_equal(bm_parcel_read_token(written, "J"), BM_BAD_TYPE);
    }
}

static void unlisted_objects_are_not_believed(UNUSED void **state) {
    static const uint32_t types[] = {BINDER_TYPE_BINDER, BINDER_TYPE_HANDLE, BINDER_TYPE_FD};
    for (size_t i = 0; i < ARRAY_SIZE(types); i++) {
        AUTO_PARCEL bm_parcel *parcel = parcel_of(WORDS(types[i], 0, 2, 0, 0, 0, 12));
        FlatReader reader = *parcel_reader(parcel);
        const struct flat_binder_object object = flat_read_object(&reader);
        assert_true(flat_object_is_null(&object));
        assert_int_equal(reader.error, BM_BAD_TYPE);
    }
    AUTO_PARCEL bm_parcel *stdin_claim = parcel_of(WORDS(BINDER_TYPE_FD, 0, 0, 0, 0, 0));
    assert_int_equal(bm_parcel_read_fd(stdin_claim), -1);
}

static void a_parcel_owns_its_descriptors(UNUSED void **state) {
    bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    bm_parcel_write_parcel_fd(parcel, -1);
    bm_parcel_write_parcel_fd(parcel, STDERR_FILENO);
    assert_int_equal(bm_parcel_size(parcel), 4 + 8 + 24);
    assert_int_equal(bm_parcel_read_parcel_fd(parcel), -1);
    const int fd = bm_parcel_read_parcel_fd(parcel);
    assert_int_equal(fcntl(fd, F_GETFD), FD_CLOEXEC);
    bm_parcel_write_fd(parcel, -1);
    assert_int_equal(bm_parcel_error(parcel), -EBADF);
    bm_parcel_free(parcel);
    assert_int_equal(fcntl(fd, F_GETFD), -1);
}

static void parcelables_may_gain_and_lose_fields(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    size_t mark = bm_parcel_write_begin(parcel);
    bm_parcel_write_i32(parcel, 5);
    bm_parcel_write_i32(parcel, 6);
    bm_parcel_write_end(parcel, mark);
    bm_parcel_write_end(parcel, bm_parcel_write_begin(parcel));
    bm_parcel_write_i32(parcel, 0);
    assert_content(parcel, WORDS(1, 12, 5, 6, 1, 4, 0));

    mark = bm_parcel_read_begin(parcel);
    assert_true(bm_parcel_has_field(parcel, mark));
    assert_int_equal(bm_parcel_read_i32(parcel), 5);
    bm_parcel_read_end(parcel, mark);
    mark = bm_parcel_read_begin(parcel);
    assert_int_not_equal(mark, 0);
    assert_false(bm_parcel_has_field(parcel, mark));
    bm_parcel_read_end(parcel, mark);
    assert_int_equal(bm_parcel_read_begin(parcel), 0);
    assert_int_equal(bm_parcel_error(parcel), 0);

    AUTO_PARCEL bm_parcel *too_long = parcel_of(WORDS(1, 12, 5));
    assert_int_equal(bm_parcel_read_begin(too_long), 0);
    assert_int_equal(bm_parcel_error(too_long), BM_BAD_VALUE);
}

static void exceptions_replace_the_reply(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *reply = parcel_of(WORDS(0, 1, 2, 3));
    bm_parcel_throw_service_error(reply, 42, "x");
    assert_content(reply, WORDS((uint32_t)-8, 1, 'x', 0, 42));
    assert_int_equal(bm_parcel_read_exception(reply), BM_EXCEPTION);
    assert_int_equal(bm_parcel_exception(reply), BM_EX_SERVICE_SPECIFIC);
    assert_string_equal(bm_parcel_exception_message(reply), "x");
    assert_int_equal(bm_parcel_service_error(reply), 42);

    AUTO_PARCEL bm_parcel *old = parcel_of_release(RELEASE_8, NULL);
    bm_parcel_throw(old, BM_EX_SECURITY, NULL);
    assert_content(old, WORDS(~0U, ~0U));
}

static void javas_reply_headers_are_skipped(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *fine = parcel_of(WORDS((uint32_t)-127, 8, 9, (uint32_t)-128, 4, 77));
    assert_int_equal(bm_parcel_read_exception(fine), 0);
    assert_int_equal(bm_parcel_read_i32(fine), 77);

    AUTO_PARCEL bm_parcel *traced = parcel_of(WORDS((uint32_t)-8, ~0U, 12, 1, 's', 42));
    assert_int_equal(bm_parcel_read_exception(traced), BM_EXCEPTION);
    assert_int_equal(bm_parcel_service_error(traced), 42);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(numbers_are_aligned_to_four),
        cmocka_unit_test(strings_travel_as_utf16),
        cmocka_unit_test(bad_strings_fail),
        cmocka_unit_test(bytes_and_string8_are_padded),
        cmocka_unit_test(the_first_failure_sticks),
        cmocka_unit_test(tokens_and_null_binders_follow_the_release),
        cmocka_unit_test(unlisted_objects_are_not_believed),
        cmocka_unit_test(a_parcel_owns_its_descriptors),
        cmocka_unit_test(parcelables_may_gain_and_lose_fields),
        cmocka_unit_test(exceptions_replace_the_reply),
        cmocka_unit_test(javas_reply_headers_are_skipped),
    };
    alarm(60);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
