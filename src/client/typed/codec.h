/*
 * Moves values between C's memory and a parcel, as the tables of <bindermesh/aidl.h> direct. This
 * is the only code that knows how AIDL's types look on the wire: generated code, `bindermesh call`
 * and the decoding of traced calls all come through it. Failures stick in the parcel.
 */
#pragma once

#include "client/ipc/internal.h"

enum {
    /* Each parcelable within another takes stack, and a value to send may be a circle. */
    CODEC_MAX_DEPTH = 1000,
    /* No receive map holds more, so no longer `out` array could be sent back. */
    CODEC_MAX_REPLY = 1024 * 1024,
};

/* Any of the array types. */
typedef struct __attribute__((may_alias)) AnyArray {
    const void *items;
    size_t count;
} AnyArray;

typedef struct Encoder {
    bm_parcel *parcel;
    FlatWriter *writer;
    unsigned depth;
    const char *field; /* the innermost one that failed */
} Encoder;

typedef struct Decoder {
    bm_parcel *parcel;
    FlatReader *reader;
    unsigned depth;
    const char *field;
    size_t allowance; /* the memory that it may still take */
} Decoder;

Encoder encoder_of(bm_parcel *parcel);
void encode_value(Encoder *encoder, const bm_type *type, const void *value);
/* A parcelable or union, without the word that says that it is not null. */
void encode_body(Encoder *encoder, const bm_type *type, const void *value);
/* An `out` array: what the request says of it, and what the reply says if it has no items. */
void encode_length(Encoder *encoder, const bm_type *type, const AnyArray *array);
void encode_unfilled_array(Encoder *encoder, const bm_type *type, size_t count);
void encode_holder(Encoder *encoder, const bm_type *type, const bm_holder *holder);

Decoder decoder_of(bm_parcel *parcel);
void decode_value(Decoder *decoder, const bm_type *type, void *value);
void decode_body(Decoder *decoder, const bm_type *type, void *value);
/* Gives the array a count and no items. */
void decode_length(Decoder *decoder, const bm_type *type, AnyArray *array);
void decode_holder(Decoder *decoder, const bm_type *type, bm_holder *holder);

/*
 * Reads the arguments that go one way, BM_IN or BM_OUT, into room for each of the method's. Those
 * that a request lacks get their defaults. Returns a status.
 */
int decode_arguments(bm_parcel *parcel, const bm_method *method, bm_direction way,
                     void *const *values);

/*
 * A parcel for looking at another process's bytes, which must outlive it. The objects and
 * descriptors that are decoded from it only tell null from not null, and must not be used.
 */
bm_parcel *parcel_new_detached(const void *bytes, size_t size);

void field_init(const bm_field *field, void *parent);

/* An integer of any kind up to BM_KIND_LONG. */
int64_t integer_load(bm_kind kind, const void *value);
void integer_store(bm_kind kind, void *value, int64_t number);

/* Whether an array of these is the same bytes in memory and in a parcel. */
static inline bool kind_is_packed(bm_kind kind) {
    return kind == BM_KIND_BYTE || (kind >= BM_KIND_INT && kind <= BM_KIND_DOUBLE);
}

/*
 * Strings are UTF-8 with two additions, so that every String of Android's has a form in C: U+0000
 * is the bytes C0 80, and half a surrogate pair is encoded as if it were a character.
 */
#define STRING_NUL "\xc0\x80"
void encode_string(FlatWriter *writer, const char *text);
const char *decode_string(bm_parcel *parcel, FlatReader *reader);
