#include "client/ipc/parcel.h"
#include "client/typed/codec.h"
#include <string.h>

Encoder encoder_of(bm_parcel *parcel) {
    return (Encoder){.parcel = parcel, .writer = parcel_writer(parcel)};
}

static void check_null(Encoder *encoder, const bm_type *type, bool is_null) {
    if (is_null && !(type->flags & BM_NULLABLE))
        flat_writer_fail(encoder->writer, BM_UNEXPECTED_NULL);
}

static void encode_items(Encoder *encoder, const bm_type *element, const uint8_t *items,
                         size_t count) {
    if (count > INT32_MAX / element->size)
        flat_writer_fail(encoder->writer, -EMSGSIZE);
    flat_write_i32(encoder->writer, (int32_t)count);
    if (kind_is_packed(element->kind)) {
        flat_write_raw(encoder->writer, items, count * element->size);
        return;
    }
    for (size_t i = 0; i < count && encoder->writer->error == 0; i++)
        encode_value(encoder, element, items + i * element->size);
}

static bool is_null_array(const bm_type *type, const AnyArray *array) {
    return (type->flags & BM_NULLABLE) && !array->items && array->count == 0;
}

static void encode_array(Encoder *encoder, const bm_type *type, const AnyArray *array) {
    if (is_null_array(type, array))
        flat_write_i32(encoder->writer, -1);
    else if (!array->items && array->count > 0)
        flat_writer_fail(encoder->writer, BM_UNEXPECTED_NULL);
    else
        encode_items(encoder, type->element, array->items, array->count);
}

void encode_length(Encoder *encoder, const bm_type *type, const AnyArray *array) {
    if (array->count > INT32_MAX)
        flat_writer_fail(encoder->writer, -EMSGSIZE);
    flat_write_i32(encoder->writer, is_null_array(type, array) ? -1 : (int32_t)array->count);
}

void encode_unfilled_array(Encoder *encoder, const bm_type *type, size_t count) {
    AUTO_FREE void *item = malloc(type->element->size);
    if (!item) {
        flat_writer_fail(encoder->writer, -ENOMEM);
        return;
    }
    bm_value_init(type->element, item);
    flat_write_i32(encoder->writer, (int32_t)count);
    if (type->element->kind == BM_KIND_BYTE)
        count = ALIGN_UP(count, 4) / 4;
    for (size_t i = 0; i < count && encoder->writer->error == 0; i++) {
        encode_value(encoder, type->element, item);
        if (encoder->writer->data.size > CODEC_MAX_REPLY)
            flat_writer_fail(encoder->writer, -EMSGSIZE);
    }
}

static void encode_field(Encoder *encoder, const bm_field *field, const uint8_t *parent) {
    encode_value(encoder, field->type, parent + field->offset);
    if (UNLIKELY(encoder->writer->error) && !encoder->field)
        encoder->field = field->name;
}

void encode_body(Encoder *encoder, const bm_type *type, const void *value) {
    FlatWriter *writer = encoder->writer;
    if (++encoder->depth > CODEC_MAX_DEPTH)
        flat_writer_fail(writer, -ELOOP);
    if (type->kind == BM_KIND_UNION) {
        const int64_t tag = integer_load(type->element->kind, value);
        if (tag < 0 || (size_t)tag >= type->count)
            flat_writer_fail(writer, BM_BAD_VALUE);
        flat_write_i32(writer, (int32_t)tag);
        if (writer->error == 0)
            encode_field(encoder, &type->fields[tag], value);
    } else {
        const size_t mark = writer->data.size;
        flat_write_i32(writer, 0);
        for (size_t i = 0; i < type->count && writer->error == 0; i++)
            encode_field(encoder, &type->fields[i], value);
        const int32_t size = (int32_t)(writer->data.size - mark);
        if (writer->error == 0)
            memcpy(writer->data.data + mark, &size, sizeof size);
    }
    encoder->depth--;
}

void encode_value(Encoder *encoder, const bm_type *type, const void *value) {
    FlatWriter *writer = encoder->writer;
    switch (type->kind) {
    case BM_KIND_BOOL:
    case BM_KIND_BYTE:
    case BM_KIND_CHAR:
        flat_write_i32(writer, (int32_t)integer_load(type->kind, value));
        break;
    case BM_KIND_INT:
        flat_write_i32(writer, *(const int32_t *)value);
        break;
    case BM_KIND_LONG:
        flat_write_i64(writer, *(const int64_t *)value);
        break;
    case BM_KIND_FLOAT:
    case BM_KIND_DOUBLE:
        flat_write_raw(writer, value, type->size);
        break;
    case BM_KIND_STRING:
        check_null(encoder, type, !*(const char *const *)value);
        encode_string(writer, *(const char *const *)value);
        break;
    case BM_KIND_OBJECT:
        check_null(encoder, type, !*(bm_object *const *)value);
        bm_parcel_write_object(encoder->parcel, *(bm_object *const *)value);
        break;
    case BM_KIND_FD:
        bm_parcel_write_fd(encoder->parcel, *(const int *)value);
        break;
    case BM_KIND_PARCEL_FD:
        check_null(encoder, type, *(const int *)value == -1);
        bm_parcel_write_parcel_fd(encoder->parcel, *(const int *)value);
        break;
    case BM_KIND_HOLDER:
        encode_holder(encoder, type, value);
        break;
    case BM_KIND_ARRAY:
        encode_array(encoder, type, value);
        break;
    case BM_KIND_FIXED_ARRAY:
        encode_items(encoder, type->element, value, type->count);
        break;
    case BM_KIND_POINTER:
        if (*(const void *const *)value)
            encode_value(encoder, type->element, *(const void *const *)value);
        else
            flat_write_i32(writer, type->element->kind == BM_KIND_FIXED_ARRAY ? -1 : 0);
        break;
    case BM_KIND_PARCELABLE:
    case BM_KIND_UNION:
        flat_write_i32(writer, 1);
        encode_body(encoder, type, value);
        break;
    }
}

int bm_value_write(bm_parcel *parcel, const bm_type *type, const void *value) {
    Encoder encoder = encoder_of(parcel);
    if (value)
        encode_value(&encoder, type, value);
    else
        flat_writer_fail(encoder.writer, BM_UNEXPECTED_NULL);
    return encoder.writer->error;
}
