#include "base/text.h"
#include "client/format/flat.h"
#include <stdlib.h>
#include <string.h>

enum {
    WORK_SOURCE_UNSET = -1
};

void flat_writer_deinit(FlatWriter *writer) {
    buffer_deinit(&writer->data);
    buffer_deinit(&writer->offsets);
    for (FlatBuffer *buffer; (buffer = writer->buffers); free(buffer))
        writer->buffers = buffer->next;
    writer->error = 0;
}

void flat_writer_fail(FlatWriter *writer, int error) {
    if (writer->error == 0)
        writer->error = error;
}

void flat_writer_attach(const FlatWriter *writer, struct binder_transaction_data *transaction) {
    transaction->data.ptr.buffer = (uintptr_t)writer->data.data;
    transaction->data_size = writer->data.size;
    transaction->data.ptr.offsets = (uintptr_t)writer->offsets.data;
    transaction->offsets_size = writer->offsets.size;
}

/* Room for `size` bytes and their padding. Lengths in a parcel are i32, which bounds its size. */
static inline uint8_t *reserve(FlatWriter *writer, size_t size) {
    Buffer *data = &writer->data;
    if (UNLIKELY(size > INT32_MAX - 3 || data->size > INT32_MAX - 3 - size))
        flat_writer_fail(writer, -EMSGSIZE);
    if (UNLIKELY(writer->error))
        return NULL;
    if (data->capacity - data->size < size + 3 && buffer_reserve(data, size + 3) < 0) {
        writer->error = -ENOMEM;
        return NULL;
    }
    return data->data + data->size;
}

static inline void commit(FlatWriter *writer, size_t size) {
    memset(writer->data.data + writer->data.size + size, 0, 3);
    writer->data.size += ALIGN_UP(size, 4);
}

void flat_write_raw(FlatWriter *writer, const void *bytes, size_t size) {
    uint8_t *room = reserve(writer, size);
    if (!room || size == 0)
        return;
    memcpy(room, bytes, size);
    commit(writer, size);
}

void flat_write_i32(FlatWriter *writer, int32_t value) {
    flat_write_raw(writer, &value, sizeof value);
}

void flat_write_i64(FlatWriter *writer, int64_t value) {
    flat_write_raw(writer, &value, sizeof value);
}

/* Room for the units of a string of at most this length, which end_string16 completes. */
static uint16_t *begin_string16(FlatWriter *writer, size_t count) {
    uint8_t *room = reserve(writer, sizeof(int32_t) + 2 * (MIN(count, INT32_MAX / 2) + 1));
    return room ? (uint16_t *)(room + sizeof(int32_t)) : NULL;
}

static void end_string16(FlatWriter *writer, uint16_t *units, size_t count) {
    const int32_t length = (int32_t)count;
    memcpy(writer->data.data + writer->data.size, &length, sizeof length);
    units[count] = 0;
    commit(writer, sizeof length + 2 * (count + 1));
}

void flat_write_string16(FlatWriter *writer, String16 string) {
    if (!string.units) {
        flat_write_i32(writer, -1);
        return;
    }
    uint16_t *units = begin_string16(writer, string.count);
    if (!units)
        return;
    memcpy(units, string.units, 2 * string.count);
    end_string16(writer, units, string.count);
}

void flat_write_string(FlatWriter *writer, const char *text) {
    if (!text) {
        flat_write_i32(writer, -1);
        return;
    }
    const size_t size = strlen(text);
    uint16_t *units = begin_string16(writer, size);
    if (!units)
        return;
    size_t count = 0;
    for (size_t at = 0; at < size;) {
        if (LIKELY((uint8_t)text[at] < 0x80)) {
            units[count++] = (uint8_t)text[at++];
            continue;
        }
        uint32_t character = 0;
        const size_t length = text_decode_utf8(text + at, size - at, &character);
        if (length == 0) {
            flat_writer_fail(writer, -EILSEQ);
            return;
        }
        at += length;
        if (character >= 0x10000) {
            units[count++] = (uint16_t)(0xd800 | (character - 0x10000) >> 10);
            character = 0xdc00 | (character & 0x3ff);
        }
        units[count++] = (uint16_t)character;
    }
    end_string16(writer, units, count);
}

void flat_write_token(FlatWriter *writer, const FlatForm *form, const char *interface) {
    const uint32_t words[] = {form->dialect->policy, (uint32_t)WORK_SOURCE_UNSET, form->marker};
    flat_write_raw(writer, words, form->dialect->token_words * sizeof words[0]);
    flat_write_string(writer, interface);
}

void flat_write_object(FlatWriter *writer, const struct flat_binder_object *object) {
    const binder_size_t offset = writer->data.size;
    const bool is_context = object->hdr.type == BINDER_TYPE_HANDLE && object->handle == 0;
    flat_write_raw(writer, object, sizeof *object);
    if (writer->error == 0 && !flat_object_is_null(object) && !is_context)
        writer->error = buffer_append(&writer->offsets, &offset, sizeof offset);
}

void flat_write_stability(FlatWriter *writer, StabilityForm form, Stability level) {
    if (form != STABILITY_FORM_ABSENT)
        flat_write_i32(writer, (int32_t)stability_to_word(form, level));
}
