/* The input is a count, that many reading steps, and a parcel. What is read must write back. */
#include "client/ipc/internal.h"
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_string(bm_parcel *parcel) {
    FlatReader before = *parcel_reader(parcel);
    const char *text = bm_parcel_read_string(parcel);
    if (!text)
        return;
    const String16 original = flat_read_string16(&before);
    AUTO_PARCEL bm_parcel *copy = bm_parcel_new(NULL, NULL);
    bm_parcel_write_string(copy, text);
    const String16 again = flat_read_string16(parcel_reader(copy));
    if (!string16_equals(original, text) || again.count != original.count ||
        memcmp(again.units, original.units, 2 * again.count) != 0)
        abort();
}

/* The driver vouches for listed objects, so they are read here but never resolved. */
static void read_listed_object(bm_parcel *parcel) {
    FlatReader reader = *parcel_reader(parcel);
    const binder_size_t offset = reader.position;
    StabilityForm form;
    reader.offsets = &offset;
    reader.n_offsets = 1;
    flat_read_object(&reader);
    flat_read_stability(&reader, &form);
}

static void touch(const void *bytes, size_t size) {
    if (bytes && size > 0)
        (void)((const volatile uint8_t *)bytes)[size - 1];
}

static void read_one(bm_parcel *parcel, uint8_t step, size_t *mark) {
    size_t size = 0;
    const void *bytes = NULL;
    switch (step % 12) {
    case 0:
        bm_parcel_read_i32(parcel);
        break;
    case 1:
        bm_parcel_read_count(parcel);
        break;
    case 2:
        check_string(parcel);
        break;
    case 3:
        bytes = bm_parcel_read_string8(parcel);
        size = bytes ? strlen(bytes) : 0;
        break;
    case 4:
        bytes = bm_parcel_read_bytes(parcel, &size);
        break;
    case 5:
        if (bm_parcel_read_object(parcel))
            abort();
        break;
    case 6:
        if (bm_parcel_read_parcel_fd(parcel) != -1)
            abort();
        break;
    case 7:
        *mark = bm_parcel_read_begin(parcel);
        break;
    case 8:
        bm_parcel_read_end(parcel, *mark);
        break;
    case 9:
        bm_parcel_read_token(parcel, "I\u00e9");
        break;
    case 10:
        bm_parcel_read_exception(parcel);
        break;
    default:
        read_listed_object(parcel);
    }
    touch(bytes, size);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size == 0 || size <= 1U + data[0] % 16)
        return 0;
    const size_t n_steps = data[0] % 16;
    const FlatForm form = {dialect_of(data[0] / 16 % RELEASE_COUNT), MARKER_SYSTEM};
    AUTO_PARCEL bm_parcel *parcel = parcel_new_in_form(NULL, &form, NULL);

    /* An exact fit, so that the sanitizer sees a read one byte too far. */
    Buffer *content = &parcel_writer(parcel)->data;
    content->size = content->capacity = size - 1 - n_steps;
    content->data = memcpy(malloc(content->size), data + 1 + n_steps, content->size);

    size_t mark = 0;
    for (size_t i = 0; i < n_steps; i++)
        read_one(parcel, data[1 + i], &mark);
    if (bm_parcel_remaining(parcel) > bm_parcel_size(parcel))
        abort();
    return 0;
}
