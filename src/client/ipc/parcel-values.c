/* The plain values of a parcel. */
#include "client/ipc/parcel.h"
#include <string.h>

void bm_parcel_write_raw(bm_parcel *parcel, const void *bytes, size_t size) {
    flat_write_raw(parcel_writer(parcel), bytes, size);
}

const void *bm_parcel_read_raw(bm_parcel *parcel, size_t size) {
    return flat_read_raw(parcel_reader(parcel), size);
}

void bm_parcel_write_i32(bm_parcel *parcel, int32_t value) {
    flat_write_i32(parcel_writer(parcel), value);
}

int32_t bm_parcel_read_i32(bm_parcel *parcel) {
    return flat_read_i32(parcel_reader(parcel));
}

void bm_parcel_write_i64(bm_parcel *parcel, int64_t value) {
    flat_write_i64(parcel_writer(parcel), value);
}

int64_t bm_parcel_read_i64(bm_parcel *parcel) {
    return flat_read_i64(parcel_reader(parcel));
}

void bm_parcel_write_bool(bm_parcel *parcel, bool value) {
    bm_parcel_write_i32(parcel, value);
}

bool bm_parcel_read_bool(bm_parcel *parcel) {
    return bm_parcel_read_i32(parcel) != 0;
}

void bm_parcel_write_float(bm_parcel *parcel, float value) {
    bm_parcel_write_raw(parcel, &value, sizeof value);
}

float bm_parcel_read_float(bm_parcel *parcel) {
    const union {
        int32_t bits;
        float value;
    } word = {.bits = bm_parcel_read_i32(parcel)};
    return word.value;
}

void bm_parcel_write_double(bm_parcel *parcel, double value) {
    bm_parcel_write_raw(parcel, &value, sizeof value);
}

double bm_parcel_read_double(bm_parcel *parcel) {
    const union {
        int64_t bits;
        double value;
    } word = {.bits = bm_parcel_read_i64(parcel)};
    return word.value;
}

/* A length, or -1 for null and after a failure. */
static int32_t read_length(FlatReader *reader) {
    const int32_t length = flat_read_i32(reader);
    if (length < -1)
        flat_reader_fail(reader, BM_BAD_VALUE);
    return reader->error ? -1 : length;
}

int32_t bm_parcel_read_count(bm_parcel *parcel) {
    FlatReader *reader = parcel_reader(parcel);
    const int32_t count = read_length(reader);
    if (count > 0 && (size_t)count > flat_remaining(reader) / sizeof(int32_t))
        flat_reader_fail(reader, BM_NOT_ENOUGH_DATA);
    return reader->error ? -1 : count;
}

void bm_parcel_write_bytes(bm_parcel *parcel, const void *bytes, size_t size) {
    bm_parcel_write_i32(parcel, bytes ? (int32_t)size : -1);
    if (bytes)
        bm_parcel_write_raw(parcel, bytes, size);
}

const void *bm_parcel_read_bytes(bm_parcel *parcel, size_t *size) {
    FlatReader *reader = parcel_reader(parcel);
    const int32_t length = read_length(reader);
    const void *bytes = length < 0 ? NULL : flat_read_raw(reader, (size_t)length);
    *size = bytes ? (size_t)length : 0;
    return bytes;
}

void bm_parcel_write_string(bm_parcel *parcel, const char *text) {
    flat_write_string(parcel_writer(parcel), text);
}

const char *bm_parcel_read_string(bm_parcel *parcel) {
    FlatReader *reader = parcel_reader(parcel);
    const char *text = NULL;
    flat_reader_fail(reader, parcel_keep_string(parcel, flat_read_string16(reader), &text));
    return text;
}

void bm_parcel_write_utf16(bm_parcel *parcel, const uint16_t *units, size_t count) {
    flat_write_string16(parcel_writer(parcel), (String16){units, count});
}

const uint16_t *bm_parcel_read_utf16(bm_parcel *parcel, size_t *count) {
    const String16 string = flat_read_string16(parcel_reader(parcel));
    *count = string.count;
    return string.units;
}

void bm_parcel_write_string8(bm_parcel *parcel, const char *text) {
    const size_t length = text ? strlen(text) : 0;
    if (parcel && length == 0 && parcel->form->dialect->short_string8) {
        bm_parcel_write_i32(parcel, 0);
        return;
    }
    bm_parcel_write_i32(parcel, text ? (int32_t)length : -1);
    if (text)
        bm_parcel_write_raw(parcel, text, length + 1);
}

const char *bm_parcel_read_string8(bm_parcel *parcel) {
    FlatReader *reader = parcel_reader(parcel);
    const int32_t length = read_length(reader);
    if (length < 0)
        return NULL;
    if (length == 0 && parcel->form->dialect->short_string8)
        return "";
    const char *text = flat_read_raw(reader, (size_t)length + 1);
    if (text && memchr(text, '\0', (size_t)length + 1) == text + length)
        return text;
    flat_reader_fail(reader, BM_BAD_VALUE);
    return NULL;
}

void bm_parcel_write_parcel_fd(bm_parcel *parcel, int fd) {
    bm_parcel_write_bool(parcel, fd != -1);
    if (fd == -1)
        return;
    bm_parcel_write_bool(parcel, false); /* no status channel follows */
    bm_parcel_write_fd(parcel, fd);
}

int bm_parcel_read_parcel_fd(bm_parcel *parcel) {
    if (!bm_parcel_read_bool(parcel))
        return -1;
    const bool has_status_channel = bm_parcel_read_bool(parcel);
    const int fd = bm_parcel_read_fd(parcel);
    if (has_status_channel)
        bm_parcel_read_fd(parcel);
    return bm_parcel_error(parcel) ? -1 : fd;
}

/* A writing mark is where the size word lies; a reading mark is where the parcelable ends. */

size_t bm_parcel_write_begin(bm_parcel *parcel) {
    bm_parcel_write_bool(parcel, true);
    const size_t mark = bm_parcel_size(parcel);
    bm_parcel_write_i32(parcel, 0);
    return mark;
}

void bm_parcel_write_end(bm_parcel *parcel, size_t mark) {
    FlatWriter *writer = parcel_writer(parcel);
    if (mark == 0 || mark % sizeof(int32_t) != 0 || mark >= writer->data.size)
        flat_writer_fail(writer, BM_BAD_VALUE);
    if (writer->error)
        return;
    const int32_t size = (int32_t)(writer->data.size - mark);
    memcpy(writer->data.data + mark, &size, sizeof size);
}

size_t bm_parcel_read_begin(bm_parcel *parcel) {
    FlatReader *reader = parcel_reader(parcel);
    if (flat_read_i32(reader) == 0)
        return 0;
    const size_t start = reader->position;
    const int32_t size = flat_read_i32(reader);
    if (size < (int32_t)sizeof size || size % 4 != 0 || (size_t)size > reader->size - start)
        flat_reader_fail(reader, BM_BAD_VALUE);
    return reader->error ? 0 : start + (size_t)size;
}

bool bm_parcel_has_field(const bm_parcel *parcel, size_t mark) {
    return bm_parcel_error(parcel) == 0 && parcel->reader.position < mark;
}

void bm_parcel_read_end(bm_parcel *parcel, size_t mark) {
    FlatReader *reader = parcel_reader(parcel);
    if (mark == 0)
        return;
    if (mark < reader->position)
        flat_reader_fail(reader, BM_BAD_VALUE);
    else
        flat_read_raw(reader, mark - reader->position);
}

int bm_parcel_read_token(bm_parcel *parcel, const char *interface) {
    if (parcel)
        flat_read_token(parcel_reader(parcel), interface, parcel->form);
    return bm_parcel_error(parcel);
}
