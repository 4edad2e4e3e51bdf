#include "client/ipc/parcel.h"
#include "client/typed/codec.h"
#include <string.h>

/* Eight bytes of a parcel can stand for a large struct of defaults, so memory has its own limit. */
enum {
    BASE_ALLOWANCE = 4 * 1024 * 1024,
    ALLOWANCE_PER_BYTE = 64,
};

Decoder decoder_of(bm_parcel *parcel) {
    FlatReader *reader = parcel_reader(parcel);
    return (Decoder){
        .parcel = parcel,
        .reader = reader,
        .allowance = BASE_ALLOWANCE + ALLOWANCE_PER_BYTE * flat_remaining(reader),
    };
}

bm_parcel *parcel_new_detached(const void *bytes, size_t size) {
    bm_parcel *parcel = bm_parcel_new(NULL, NULL);
    if (parcel) {
        parcel->kind = PARCEL_VIEW;
        parcel->reader = (FlatReader){.data = bytes, .size = size};
    }
    return parcel;
}

static bool is_detached(const Decoder *decoder) {
    return decoder->parcel->kind == PARCEL_VIEW && !decoder->parcel->connection;
}

static uint8_t *allocate(Decoder *decoder, size_t count, size_t size) {
    if (count > decoder->allowance / size)
        flat_reader_fail(decoder->reader, -EMSGSIZE);
    if (decoder->reader->error)
        return NULL;
    decoder->allowance -= count * size;
    return parcel_allocate(decoder->parcel, count * size);
}

static void check_null(Decoder *decoder, const bm_type *type, bool is_null) {
    if (is_null && !(type->flags & BM_NULLABLE))
        flat_reader_fail(decoder->reader, BM_UNEXPECTED_NULL);
}

/* -1 for null, and after a failure. An element takes at least a word, unless it is a byte. */
static int32_t decode_count(Decoder *decoder, const bm_type *type, size_t room, int too_many) {
    const int32_t count = flat_read_i32(decoder->reader);
    check_null(decoder, type, count == -1);
    if (count < -1)
        flat_reader_fail(decoder->reader, BM_BAD_VALUE);
    if (count > 0 && (size_t)count > room / (type->element->kind == BM_KIND_BYTE ? 1 : 4))
        flat_reader_fail(decoder->reader, too_many);
    return decoder->reader->error ? -1 : count;
}

void decode_length(Decoder *decoder, const bm_type *type, AnyArray *array) {
    const int32_t count = decode_count(decoder, type, CODEC_MAX_REPLY, -EMSGSIZE);
    *array = (AnyArray){count == 0 ? array : NULL, (size_t)MAX(count, 0)};
}

static void decode_items(Decoder *decoder, const bm_type *element, uint8_t *items, size_t count) {
    if (kind_is_packed(element->kind)) {
        const void *bytes = flat_read_raw(decoder->reader, count * element->size);
        if (bytes)
            memcpy(items, bytes, count * element->size);
        return;
    }
    for (size_t i = 0; i < count && decoder->reader->error == 0; i++)
        decode_value(decoder, element, items + i * element->size);
}

static AnyArray decode_array(Decoder *decoder, const bm_type *type) {
    static const max_align_t no_items;
    const bm_type *element = type->element;
    const int32_t count =
        decode_count(decoder, type, flat_remaining(decoder->reader), BM_NOT_ENOUGH_DATA);
    if (count <= 0)
        return (AnyArray){count == 0 ? &no_items : NULL, 0};
    /* A parcel is aligned to 4, so smaller items are used where they lie. */
    if (kind_is_packed(element->kind) && element->size <= 4)
        return (AnyArray){flat_read_raw(decoder->reader, count * element->size), (size_t)count};
    uint8_t *items = allocate(decoder, (size_t)count, element->size);
    if (items)
        decode_items(decoder, element, items, (size_t)count);
    return (AnyArray){items, (size_t)count};
}

static void decode_fixed_array(Decoder *decoder, const bm_type *type, void *value) {
    const int32_t count =
        decode_count(decoder, type, flat_remaining(decoder->reader), BM_NOT_ENOUGH_DATA);
    if ((size_t)count == type->count)
        decode_items(decoder, type->element, value, type->count);
    else
        flat_reader_fail(decoder->reader, BM_BAD_VALUE);
}

static const void *decode_pointer(Decoder *decoder, const bm_type *target) {
    const size_t start = decoder->reader->position;
    if (flat_read_i32(decoder->reader) == (target->kind == BM_KIND_FIXED_ARRAY ? -1 : 0))
        return NULL;
    decoder->reader->position = start;
    uint8_t *value = allocate(decoder, 1, target->size);
    if (value)
        decode_value(decoder, target, value);
    return value;
}

static bm_object *decode_object(Decoder *decoder) {
    static max_align_t stand_in;
    if (LIKELY(!is_detached(decoder)))
        return bm_parcel_read_object(decoder->parcel);
    struct flat_binder_object flat = {.hdr.type = BINDER_TYPE_BINDER};
    const void *bytes = flat_read_raw(decoder->reader, sizeof flat);
    if (bytes)
        memcpy(&flat, bytes, sizeof flat);
    if (decoder->parcel->form->dialect->stability_form != STABILITY_FORM_ABSENT)
        flat_read_i32(decoder->reader);
    return flat_object_is_null(&flat) ? NULL : (bm_object *)&stand_in;
}

static int decode_fd(Decoder *decoder, bm_kind kind) {
    if (LIKELY(!is_detached(decoder)))
        return (kind == BM_KIND_FD ? bm_parcel_read_fd : bm_parcel_read_parcel_fd)(decoder->parcel);
    if (kind == BM_KIND_PARCEL_FD && flat_read_i32(decoder->reader) == 0)
        return -1;
    const bool has_status_channel = kind == BM_KIND_PARCEL_FD && flat_read_i32(decoder->reader);
    flat_read_raw(decoder->reader, sizeof(struct binder_fd_object) << has_status_channel);
    return INT32_MAX;
}

static void decode_field(Decoder *decoder, const bm_field *field, uint8_t *parent) {
    decode_value(decoder, field->type, parent + field->offset);
    if (UNLIKELY(decoder->reader->error) && !decoder->field)
        decoder->field = field->name;
}

/* Fields that an older writer lacks get their defaults, and those of a newer one are skipped. */
static void decode_fields(Decoder *decoder, const bm_type *type, uint8_t *value) {
    FlatReader *reader = decoder->reader;
    const size_t start = reader->position;
    const int32_t size = flat_read_i32(reader);
    if (size < (int32_t)sizeof size || size % 4 != 0 || (size_t)size > reader->size - start)
        flat_reader_fail(reader, BM_BAD_VALUE);
    const size_t end = start + (size_t)size;
    for (size_t i = 0; i < type->count && reader->error == 0; i++) {
        if (reader->position < end)
            decode_field(decoder, &type->fields[i], value);
        else
            field_init(&type->fields[i], value);
    }
    if (reader->position > end)
        flat_reader_fail(reader, BM_BAD_VALUE);
    if (reader->error == 0)
        reader->position = end;
}

static void decode_member(Decoder *decoder, const bm_type *type, uint8_t *value) {
    const int32_t tag = flat_read_i32(decoder->reader);
    if (tag < 0 || (size_t)tag >= type->count)
        flat_reader_fail(decoder->reader, BM_BAD_VALUE);
    if (decoder->reader->error)
        return;
    integer_store(type->element->kind, value, tag);
    decode_field(decoder, &type->fields[tag], value);
}

void decode_body(Decoder *decoder, const bm_type *type, void *value) {
    if (++decoder->depth > CODEC_MAX_DEPTH)
        flat_reader_fail(decoder->reader, -ELOOP);
    (type->kind == BM_KIND_UNION ? decode_member : decode_fields)(decoder, type, value);
    decoder->depth--;
}

void decode_value(Decoder *decoder, const bm_type *type, void *value) {
    FlatReader *reader = decoder->reader;
    if (UNLIKELY(reader->error))
        return;
    switch (type->kind) {
    case BM_KIND_BOOL:
    case BM_KIND_BYTE:
    case BM_KIND_CHAR:
        integer_store(type->kind, value, flat_read_i32(reader));
        break;
    case BM_KIND_INT:
    case BM_KIND_FLOAT:
        memcpy(value, &(int32_t){flat_read_i32(reader)}, sizeof(int32_t));
        break;
    case BM_KIND_LONG:
    case BM_KIND_DOUBLE:
        memcpy(value, &(int64_t){flat_read_i64(reader)}, sizeof(int64_t));
        break;
    case BM_KIND_STRING:
        *(const char **)value = decode_string(decoder->parcel, reader);
        check_null(decoder, type, !*(const char **)value);
        break;
    case BM_KIND_OBJECT:
        *(bm_object **)value = decode_object(decoder);
        check_null(decoder, type, !*(bm_object **)value);
        break;
    case BM_KIND_FD:
    case BM_KIND_PARCEL_FD:
        *(int *)value = decode_fd(decoder, type->kind);
        check_null(decoder, type, *(int *)value == -1);
        break;
    case BM_KIND_HOLDER:
        decode_holder(decoder, type, value);
        break;
    case BM_KIND_ARRAY:
        *(AnyArray *)value = decode_array(decoder, type);
        break;
    case BM_KIND_FIXED_ARRAY:
        decode_fixed_array(decoder, type, value);
        break;
    case BM_KIND_POINTER:
        *(const void **)value = decode_pointer(decoder, type->element);
        break;
    case BM_KIND_PARCELABLE:
    case BM_KIND_UNION:
        check_null(decoder, type, flat_read_i32(reader) == 0);
        decode_body(decoder, type, value);
        break;
    }
}

int bm_value_read(bm_parcel *parcel, const bm_type *type, void *value) {
    Decoder decoder = decoder_of(parcel);
    decode_value(&decoder, type, value);
    if (decoder.reader->error)
        bm_value_init(type, value);
    return decoder.reader->error;
}
