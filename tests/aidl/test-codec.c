/* Generated types against parcels that are written out word by word. */
#include "aidl/json/json.h"
#include "client/ipc/parcel.h"
#include "client/typed/codec.h"
#include "lib/testing.h"
#include "test_IMirror.h"
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

#define WORDS(...) (const int32_t[]){__VA_ARGS__}, sizeof((const int32_t[]){__VA_ARGS__})

static bm_parcel *parcel_of(const void *bytes, size_t size) {
    bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    bm_parcel_write_raw(parcel, bytes, size);
    return parcel;
}

static void assert_holds(const bm_parcel *parcel, const void *bytes, size_t size) {
    assert_int_equal(bm_parcel_error(parcel), 0);
    assert_int_equal(bm_parcel_size(parcel), size);
    assert_memory_equal(bm_parcel_data(parcel), bytes, size);
}

static int status_of_reading(const bm_type *type, const void *bytes, size_t size) {
    AUTO_PARCEL bm_parcel *parcel = parcel_of(bytes, size);
    AUTO_FREE void *value = malloc(type->size);
    return bm_value_read(parcel, type, value);
}

static int status_of_writing(const bm_type *type, const void *value) {
    AUTO_PARCEL bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    return bm_value_write(parcel, type, value);
}

static void test_defaults_have_androids_bytes(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    test_IMirror_Everything value;
    test_IMirror_Everything_init(&value);
    test_IMirror_Everything_write(parcel, &value);
    assert_holds(parcel, WORDS(1, 76, 1, -2, 'x', 0, 256, 0x3dcccccd, 0, (int32_t)0xc0040000, -1,
                               17, 1, 0, 7, -1, -1, 1, 0, 0));
    assert_string_equal(test_IMirror_GREETING, "hello, world");
    assert_int_equal(test_IMirror_Colour_BLUE, 19);
}

static void test_older_and_newer_parcelables(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *parcel = parcel_of(WORDS(1, 8, 5));
    test_IMirror_Large large;
    assert_int_equal(test_IMirror_Large_read(parcel, &large), 0);
    assert_int_equal(large.a, 5);
    assert_string_equal(large.b, "new");
    assert_int_equal(large.c.a, 1);
    assert_int_equal(large.d[1][1], -4);
    assert_int_equal(large.e.items[0], 255);

    test_IMirror_Small small;
    test_IMirror_Large_write(parcel, &large);
    bm_parcel_write_i32(parcel, 99);
    assert_int_equal(test_IMirror_Small_read(parcel, &small), 0);
    assert_int_equal(small.a, 5);
    assert_int_equal(bm_parcel_read_i32(parcel), 99);
}

static void test_every_string_has_a_form(UNUSED void **state) {
    static const uint16_t units[] = {'a', 0, 0xd800, 0xd801, 0xdc37, 0xdc00, 0xd55c};
    AUTO_PARCEL bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    AUTO_PARCEL bm_parcel *copy = bm_parcel_new(NULL, NULL);
    const char *text = NULL;
    bm_parcel_write_utf16(parcel, units, ARRAY_SIZE(units));
    assert_int_equal(bm_value_read(parcel, BM_TYPE_STRING(0), &text), 0);
    assert_string_equal(text, "a\xc0\x80\xed\xa0\x80\xf0\x90\x90\xb7\xed\xb0\x80\xed\x95\x9c");
    bm_value_write(copy, BM_TYPE_STRING(0), &text);
    assert_holds(copy, bm_parcel_data(parcel), bm_parcel_size(parcel));
    assert_int_equal(status_of_writing(BM_TYPE_STRING(0), &(const char *){"\xed\xa0"}), -EILSEQ);
}

static void test_malformed_parcels_are_refused(UNUSED void **state) {
    const bm_type *small = &test_IMirror_Small_type;
    const bm_type *choice = &test_IMirror_Choice_type;
    assert_int_equal(status_of_reading(small, WORDS(0)), BM_UNEXPECTED_NULL);
    assert_int_equal(status_of_reading(small, WORDS(1, 0)), BM_BAD_VALUE);
    assert_int_equal(status_of_reading(small, WORDS(1, 12, 5)), BM_BAD_VALUE);
    assert_int_equal(status_of_reading(choice, WORDS(1, 3, 0)), BM_BAD_VALUE);
    assert_int_equal(status_of_reading(choice, WORDS(1, 1, -1)), BM_UNEXPECTED_NULL);
    assert_int_equal(status_of_reading(choice, WORDS(1, 2, -2)), BM_BAD_VALUE);
    assert_int_equal(status_of_reading(choice, WORDS(1, 2, INT32_MAX, 0)), BM_NOT_ENOUGH_DATA);
    assert_int_equal(status_of_reading(&test_IMirror_Page_type, WORDS(1, 16, 1, 0, 0)),
                     BM_BAD_VALUE);
    /* The string runs past the end that its parcelable states. */
    assert_int_equal(status_of_reading(&test_IMirror_Large_type, WORDS(1, 12, 5, 1, 'a')),
                     BM_BAD_VALUE);
}

static void test_a_few_bytes_cannot_take_much_memory(UNUSED void **state) {
    int32_t words[3 + 2 * 1000] = {1, sizeof words - 4, 1000};
    for (size_t i = 3; i < ARRAY_SIZE(words); i++)
        words[i] = i % 2 ? 1 : 4;
    assert_int_equal(status_of_reading(&test_IMirror_Book_type, words, sizeof words), -EMSGSIZE);
    words[2] = 10;
    assert_int_equal(status_of_reading(&test_IMirror_Book_type, words, sizeof words), 0);
}

static void test_nesting_has_a_limit(UNUSED void **state) {
    int32_t words[2 * (CODEC_MAX_DEPTH + 1)];
    for (size_t i = 0; i < ARRAY_SIZE(words); i++)
        words[i] = i % 2 ? (int32_t)(sizeof words - 4 * i) : 1;
    assert_int_equal(status_of_reading(&test_IMirror_Chain_type, words, sizeof words), -ELOOP);
    assert_int_equal(status_of_reading(&test_IMirror_Chain_type, words + 2, sizeof words - 8), 0);
    const test_IMirror_Chain circle = {&circle};
    assert_int_equal(status_of_writing(&test_IMirror_Chain_type, &circle), -ELOOP);
}

static void test_bad_values_are_not_sent(UNUSED void **state) {
    const bm_type *type = &test_IMirror_Choice_type;
    assert_int_equal(status_of_writing(type, &(test_IMirror_Choice){.tag = 3}), BM_BAD_VALUE);
    assert_int_equal(status_of_writing(type, &(test_IMirror_Choice){.tag = 1, .text = NULL}),
                     BM_UNEXPECTED_NULL);
    assert_int_equal(
        status_of_writing(type, &(test_IMirror_Choice){.tag = 2, .colours = {NULL, 1}}),
        BM_UNEXPECTED_NULL);
}

static void test_a_holder_goes_on_unread_with_its_descriptors(UNUSED void **state) {
    AUTO_CLOSE int fd = open("/dev/null", O_RDONLY | O_CLOEXEC);
    test_IMirror_Resources resources = {.file = fd, .after = 8};
    test_IMirror_Everything value;
    test_IMirror_Everything_init(&value);
    assert_int_equal(bm_holder_get(&value.extension, &test_IMirror_Small_type, &resources),
                     BM_NAME_NOT_FOUND);
    value.extension = (bm_holder){.type = &test_IMirror_Resources_type, .value = &resources};

    bm_parcel *first = bm_parcel_new(NULL, NULL);
    bm_parcel *second = bm_parcel_new(NULL, NULL);
    assert_int_equal(test_IMirror_Everything_copy(first, &value, &value), 0);
    assert_int_equal(test_IMirror_Everything_copy(second, &value, &value), 0);
    bm_parcel_free(first);
    assert_string_equal(value.extension.name, "test.IMirror.Resources");
    assert_int_equal(bm_holder_get(&value.extension, &test_IMirror_Small_type, &resources),
                     BM_BAD_TYPE);
    assert_int_equal(bm_holder_get(&value.extension, &test_IMirror_Resources_type, &resources), 0);
    assert_int_equal(resources.after, 8);
    assert_int_not_equal(resources.file, fd);
    assert_true(fcntl(resources.file, F_GETFD) >= 0);
    bm_parcel_free(second);
    assert_int_equal(fcntl(resources.file, F_GETFD), -1);
}

/* So several threads may send one value at once. */
static void test_sending_a_holder_only_reads_its_parcel(UNUSED void **state) {
    AUTO_CLOSE int fd = open("/dev/null", O_RDONLY | O_CLOEXEC);
    test_IMirror_Everything value;
    test_IMirror_Everything_init(&value);
    const test_IMirror_Resources resources = {.file = fd};
    value.extension = (bm_holder){.type = &test_IMirror_Resources_type, .value = &resources};
    AUTO_PARCEL bm_parcel *owner = bm_parcel_new(NULL, NULL);
    test_IMirror_Everything copy;
    assert_int_equal(test_IMirror_Everything_copy(owner, &value, &copy), 0);

    bm_parcel *fixed =
        mmap(NULL, sizeof *fixed, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *fixed = *copy.extension.parcel;
    assert_int_equal(mprotect(fixed, sizeof *fixed, PROT_READ), 0);
    copy.extension.parcel = fixed;
    assert_int_equal(status_of_writing(&test_IMirror_Everything_type, &copy), 0);
    munmap(fixed, sizeof *fixed);
}

static void assert_json(json_t *json, const char *expected) {
    AUTO_FREE char *text = aidl_json_text(json, false);
    json_decref(json);
    assert_non_null(text);
    assert_string_equal(text, expected);
}

static WireBytes bytes_of(const void *bytes, size_t size) {
    return (WireBytes){bytes, size};
}

static void test_another_processs_parcels_become_json(UNUSED void **state) {
    static const char text[] =
        "interface I { long f(IBinder b, in ParcelFileDescriptor d, out int[] o); }";
    AUTO_SCHEMA AidlSchema *schema = aidl_schema_new();
    assert_true(aidl_add_text(schema, "text", text, strlen(text)) && aidl_resolve(schema));
    const AidlMember *method = aidl_method_of_code(aidl_find_interface(schema, "I"), 1);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(NULL, "I");
    bm_parcel_write_raw(request, WORDS(BINDER_TYPE_HANDLE, 0, 7, 0, 0, 0, 12));
    bm_parcel_write_raw(request, WORDS(1, 0, BINDER_TYPE_FD, 0, 5, 0, 0, 0, 3));
    WireBytes bytes = {bm_parcel_data(request), bm_parcel_size(request)};
    assert_json(aidl_decode_request(schema, method, bytes),
                "{\"b\": {\"binder\": \"IBinder\"}, \"d\": {\"descriptor\": true}, \"o\": 3}");
    bytes.size -= 4;
    assert_null(aidl_decode_request(schema, method, bytes));
    assert_json(aidl_decode_reply(schema, method, bytes_of(WORDS(0, -1, INT32_MAX, 1, 6))),
                "{\"result\": 9223372036854775807, \"out\": {\"o\": [6]}}");
    assert_json(aidl_decode_reply(schema, method, bytes_of(WORDS(-8, 1, 'x', 0, 4))),
                "{\"exception\": {\"code\": -8, \"message\": \"x\", \"service_error\": 4}}");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_defaults_have_androids_bytes),
        cmocka_unit_test(test_older_and_newer_parcelables),
        cmocka_unit_test(test_every_string_has_a_form),
        cmocka_unit_test(test_malformed_parcels_are_refused),
        cmocka_unit_test(test_a_few_bytes_cannot_take_much_memory),
        cmocka_unit_test(test_nesting_has_a_limit),
        cmocka_unit_test(test_bad_values_are_not_sent),
        cmocka_unit_test(test_a_holder_goes_on_unread_with_its_descriptors),
        cmocka_unit_test(test_sending_a_holder_only_reads_its_parcel),
        cmocka_unit_test(test_another_processs_parcels_become_json),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
