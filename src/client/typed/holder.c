/* A ParcelableHolder is its stability and a size, then the name and the body of what it holds. */
#include "client/ipc/parcel.h"
#include "client/typed/codec.h"
#include <string.h>

static int32_t stability_of(const bm_type *type) {
    return (type->flags & BM_VINTF) != 0;
}

/*
 * The bytes go on unread, but the objects among them need new references. They are read through a
 * view, since other threads may be sending the same value.
 */
static void copy_received(Encoder *encoder, const bm_holder *holder) {
    CLEANUP(parcel_clear) bm_parcel source;
    parcel_init(&source, holder->parcel->connection, holder->parcel->form);
    source.kind = PARCEL_VIEW;
    source.reader = parcel_content(holder->parcel);
    FlatReader *reader = &source.reader;
    reader->position = holder->start;
    for (size_t i = 0; i < reader->n_offsets && reader->offsets[i] < holder->end; i++) {
        if (reader->offsets[i] < reader->position)
            continue;
        const size_t before = (size_t)reader->offsets[i] - reader->position;
        const void *bytes = flat_read_raw(reader, before);
        if (!bytes)
            break;
        flat_write_raw(encoder->writer, bytes, before);
        FlatReader ahead = *reader;
        if (flat_read_i32(&ahead) == BINDER_TYPE_FD)
            bm_parcel_write_fd(encoder->parcel, bm_parcel_read_fd(&source));
        else
            bm_parcel_write_object(encoder->parcel, bm_parcel_read_object(&source));
    }
    if (reader->error || reader->position > holder->end)
        flat_writer_fail(encoder->writer, reader->error ? reader->error : BM_BAD_VALUE);
    flat_write_raw(encoder->writer, reader->data + reader->position,
                   holder->end - reader->position);
}

void encode_holder(Encoder *encoder, const bm_type *type, const bm_holder *holder) {
    FlatWriter *writer = encoder->writer;
    flat_write_i32(writer, 1);
    flat_write_i32(writer, stability_of(type));
    flat_write_i32(writer, 0);
    const size_t start = writer->data.size;
    if (holder->type) {
        if (!holder->value)
            flat_writer_fail(writer, BM_UNEXPECTED_NULL);
        if (!holder->type->name || stability_of(holder->type) < stability_of(type))
            flat_writer_fail(writer, BM_BAD_VALUE);
        flat_write_string(writer, holder->type->name);
        if (holder->value && writer->error == 0)
            encode_body(encoder, holder->type, holder->value);
    } else if (holder->parcel == encoder->parcel) {
        flat_writer_fail(writer, BM_BAD_VALUE);
    } else if (holder->parcel) {
        encode_string(writer, holder->name);
        copy_received(encoder, holder);
    }
    const int32_t size = (int32_t)(writer->data.size - start);
    if (writer->error == 0)
        memcpy(writer->data.data + start - sizeof size, &size, sizeof size);
}

void decode_holder(Decoder *decoder, const bm_type *type, bm_holder *holder) {
    FlatReader *reader = decoder->reader;
    *holder = (bm_holder){0};
    if (flat_read_i32(reader) == 0)
        flat_reader_fail(reader, BM_UNEXPECTED_NULL);
    const int32_t stability = flat_read_i32(reader);
    const int32_t size = flat_read_i32(reader);
    if (stability != stability_of(type) || size < 0 || size % 4 != 0 ||
        (size_t)size > flat_remaining(reader))
        flat_reader_fail(reader, BM_BAD_VALUE);
    if (size == 0 || reader->error)
        return;
    const size_t end = reader->position + (size_t)size;
    const char *name = decode_string(decoder->parcel, reader);
    if (!name || reader->position > end) {
        flat_reader_fail(reader, BM_BAD_VALUE);
        return;
    }
    *holder =
        (bm_holder){.name = name, .parcel = decoder->parcel, .start = reader->position, .end = end};
    reader->position = end;
}

int bm_holder_get(const bm_holder *holder, const bm_type *type, void *value) {
    const char *name = holder->type ? holder->type->name : holder->name;
    if (!name || (holder->type && !holder->value))
        return BM_NAME_NOT_FOUND;
    if (holder->type ? holder->type != type : !type->name || strcmp(name, type->name) != 0)
        return BM_BAD_TYPE;
    if (holder->type) {
        memmove(value, holder->value, type->size);
        return 0;
    }
    /* A bad value is the holder's failure, and not that of the parcel around it. */
    const bm_holder place = *holder;
    FlatReader *reader = parcel_reader(place.parcel);
    const FlatReader saved = *reader;
    reader->position = place.start;
    Decoder decoder = decoder_of(place.parcel);
    decode_body(&decoder, type, value);
    if (reader->position > place.end)
        flat_reader_fail(reader, BM_BAD_VALUE);
    const int r = reader->error;
    *reader = saved;
    if (r < 0)
        bm_value_init(type, value);
    return r;
}
