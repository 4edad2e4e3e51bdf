/*
 * A parcel as the driver sees it: bytes, and the offsets of the objects among them. Nothing here
 * knows a connection or holds a reference. The first failure sticks in `error`; after it writes do
 * nothing and reads give zeros. Errors are the statuses of <bindermesh/types.h>.
 */
#pragma once

#include "base/buffer.h"
#include "client/format/dialect.h"
#include "driver/abi.h"
#include <bindermesh/types.h>

/* How a parcel's tokens and stability words are written. */
typedef struct FlatForm {
    const Dialect *dialect;
    uint32_t marker; /* where the dialect's token has one */
} FlatForm;

/* A String16 where it lies. `units` is NULL for a null string. */
typedef struct String16 {
    const uint16_t *units;
    size_t count;
} String16;

/* Memory that a scatter-gather object of a parcel points to. */
typedef struct FlatBuffer {
    struct FlatBuffer *next;
    uint64_t words[];
} FlatBuffer;

/* All zeros is a valid empty one. */
typedef struct FlatWriter {
    Buffer data;
    Buffer offsets; /* of binder_size_t */
    FlatBuffer *buffers;
    int error;
} FlatWriter;

/* A view; copy it to try a reading and go back. `data` is 4-aligned, and `offsets` ascend. */
typedef struct FlatReader {
    const uint8_t *data;
    size_t size;
    const binder_size_t *offsets;
    size_t n_offsets;
    size_t position;
    int error;
} FlatReader;

void flat_writer_deinit(FlatWriter *writer);
void flat_writer_fail(FlatWriter *writer, int error);
/* Points a transaction's data, offsets and their sizes at what has been written. */
void flat_writer_attach(const FlatWriter *writer, struct binder_transaction_data *transaction);

/* Pads to a multiple of 4. */
void flat_write_raw(FlatWriter *writer, const void *bytes, size_t size);
void flat_write_i32(FlatWriter *writer, int32_t value);
void flat_write_i64(FlatWriter *writer, int64_t value);
void flat_write_string16(FlatWriter *writer, String16 string);
/* From UTF-8, or NULL for null. -EILSEQ: it is not UTF-8. */
void flat_write_string(FlatWriter *writer, const char *text);
void flat_write_token(FlatWriter *writer, const FlatForm *form, const char *interface);
/* A binder, a handle or a descriptor. A null binder and handle 0 stay out of the offsets. */
void flat_write_object(FlatWriter *writer, const struct flat_binder_object *object);
/* The word after a binder. `level` is STABILITY_NONE after a null one. */
void flat_write_stability(FlatWriter *writer, StabilityForm form, Stability level);

FlatReader flat_reader_of_writer(const FlatWriter *writer);
FlatReader flat_reader_of_transaction(const struct binder_transaction_data *transaction);
void flat_reader_fail(FlatReader *reader, int error);

static inline size_t flat_remaining(const FlatReader *reader) {
    return reader->size - reader->position;
}

/* Skips the padding too. NULL with BM_NOT_ENOUGH_DATA if the bytes are not there. */
const void *flat_read_raw(FlatReader *reader, size_t size);
int32_t flat_read_i32(FlatReader *reader);
int64_t flat_read_i64(FlatReader *reader);
String16 flat_read_string16(FlatReader *reader);
/*
 * Finds `interface` in a token of any layout, or fails with BM_BAD_TYPE. Sets the form's marker,
 * and keeps its dialect if that has this layout; otherwise takes the newest one that has.
 */
bool flat_read_token(FlatReader *reader, const char *interface, FlatForm *form);
/*
 * Reads a binder, a handle or a descriptor that is listed in the offsets, or an unlisted null
 * binder or handle 0. Anything else fails with BM_BAD_TYPE, and gives a null binder.
 */
struct flat_binder_object flat_read_object(FlatReader *reader);
/* Reads the word after a binder in either form. An unknown level fails with BM_BAD_TYPE. */
Stability flat_read_stability(FlatReader *reader, StabilityForm *seen);

static inline bool flat_object_is_null(const struct flat_binder_object *object) {
    return object->hdr.type == BINDER_TYPE_BINDER && object->binder == 0;
}

/* The room that any string of this length needs as UTF-8, with its NUL. */
#define STRING16_UTF8_SIZE(count) (3 * (size_t)(count) + 1)

/*
 * Returns the length in bytes; or BM_UNEXPECTED_NULL, -ENAMETOOLONG if it does not fit, or -EILSEQ
 * if it holds a NUL or half a surrogate pair, which could make two names look like one.
 */
int string16_to_utf8(String16 string, char *out, size_t out_size);
bool string16_equals(String16 string, const char *text);
