#include "client/format/hidl.h"
#include <stdlib.h>
#include <string.h>

void hidl_write_token(FlatWriter *writer, const char *interface) {
    flat_write_raw(writer, interface, strlen(interface) + 1);
}

/* `object` lacks only its type and address. */
static HidlBuffer write_object(FlatWriter *writer, struct binder_buffer_object object) {
    FlatBuffer *buffer = writer->error ? NULL : calloc(1, sizeof *buffer + object.length);
    if (!buffer) {
        flat_writer_fail(writer, -ENOMEM);
        return (HidlBuffer){0};
    }
    buffer->next = writer->buffers;
    writer->buffers = buffer;
    object.hdr.type = BINDER_TYPE_PTR;
    object.buffer = (uintptr_t)buffer->words;
    const binder_size_t offset = writer->data.size;
    const size_t index = writer->offsets.size / sizeof offset;
    flat_write_raw(writer, &object, sizeof object);
    if (writer->error == 0)
        writer->error = buffer_append(&writer->offsets, &offset, sizeof offset);
    return (HidlBuffer){writer->error ? NULL : (uint8_t *)buffer->words, index};
}

HidlBuffer hidl_write_buffer(FlatWriter *writer, size_t size) {
    return write_object(writer, (struct binder_buffer_object){.length = size});
}

static HidlBuffer embed(FlatWriter *writer, HidlBuffer parent, size_t offset, size_t count,
                        size_t size) {
    const HidlBuffer child =
        write_object(writer, (struct binder_buffer_object){.flags = BINDER_BUFFER_FLAG_HAS_PARENT,
                                                           .length = size,
                                                           .parent = parent.index,
                                                           .parent_offset = offset});
    const HidlHeader header = {(uintptr_t)child.bytes, (uint32_t)count, 0};
    if (parent.bytes)
        memcpy(parent.bytes + offset, &header, sizeof header);
    return child;
}

HidlBuffer hidl_embed_vector(FlatWriter *writer, HidlBuffer parent, size_t offset, size_t count,
                             size_t element_size) {
    return embed(writer, parent, offset, count, count * element_size);
}

void hidl_embed_string(FlatWriter *writer, HidlBuffer parent, size_t offset, const char *text) {
    const size_t length = strlen(text);
    const HidlBuffer child = embed(writer, parent, offset, length, length + 1);
    if (child.bytes)
        memcpy(child.bytes, text, length + 1);
}

HidlBuffer hidl_write_vector(FlatWriter *writer, size_t count, size_t element_size) {
    return hidl_embed_vector(writer, hidl_write_buffer(writer, sizeof(HidlHeader)), 0, count,
                             element_size);
}

void hidl_write_string(FlatWriter *writer, const char *text) {
    hidl_embed_string(writer, hidl_write_buffer(writer, sizeof(HidlHeader)), 0, text);
}

void hidl_write_strings(FlatWriter *writer, const char *const *texts, size_t count) {
    const HidlBuffer headers = hidl_write_vector(writer, count, sizeof(HidlHeader));
    for (size_t i = 0; i < count; i++)
        hidl_embed_string(writer, headers, i * sizeof(HidlHeader), texts[i]);
}

size_t hidl_buffers_size(const struct binder_transaction_data *transaction) {
    const FlatReader content = flat_reader_of_transaction(transaction);
    size_t size = 0;
    for (size_t i = 0; i < content.n_offsets; i++) {
        struct binder_buffer_object object = {0};
        memcpy(&object, content.data + content.offsets[i],
               MIN(sizeof object, content.size - content.offsets[i]));
        if (object.hdr.type == BINDER_TYPE_PTR)
            size += ALIGN_UP(object.length, 8);
    }
    return size;
}

const char *hidl_read_token(FlatReader *reader) {
    if (reader->error || flat_remaining(reader) == 0)
        return NULL;
    const char *text = (const char *)reader->data + reader->position;
    const size_t length = strnlen(text, flat_remaining(reader));
    if (length == flat_remaining(reader) || !strstr(text, "::"))
        return NULL;
    return flat_read_raw(reader, length + 1);
}

typedef struct ReadBuffer {
    const uint8_t *bytes; /* NULL after an error */
    size_t index;
} ReadBuffer;

/* The number of the object at the reader's position, or SIZE_MAX. */
static size_t find_object(const FlatReader *reader) {
    size_t low = 0;
    for (size_t high = reader->n_offsets; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (reader->offsets[middle] < reader->position)
            low = middle + 1;
        else
            high = middle;
    }
    return low < reader->n_offsets && reader->offsets[low] == reader->position ? low : SIZE_MAX;
}

/* Only an object in the offsets has been through the driver, so that its address is ours. */
static ReadBuffer read_buffer(FlatReader *reader, uint64_t size, const ReadBuffer *parent,
                              size_t offset) {
    const size_t index = find_object(reader);
    struct binder_buffer_object object = {0};
    const void *bytes = flat_read_raw(reader, sizeof object);
    if (bytes)
        memcpy(&object, bytes, sizeof object);
    const bool has_parent = object.flags & BINDER_BUFFER_FLAG_HAS_PARENT;
    const bool is_placed =
        parent ? has_parent && object.parent == parent->index && object.parent_offset == offset
               : !has_parent;
    if (index == SIZE_MAX || object.hdr.type != BINDER_TYPE_PTR || object.length != size ||
        !is_placed)
        flat_reader_fail(reader, BM_BAD_VALUE);
    return (ReadBuffer){reader->error ? NULL : (const uint8_t *)(uintptr_t)object.buffer, index};
}

static uint64_t count_at(ReadBuffer parent, size_t offset) {
    HidlHeader header = {0};
    if (parent.bytes)
        memcpy(&header, parent.bytes + offset, sizeof header);
    return header.count;
}

static const char *read_embedded_string(FlatReader *reader, ReadBuffer parent, size_t offset) {
    const uint64_t length = count_at(parent, offset);
    const char *text = (const char *)read_buffer(reader, length + 1, &parent, offset).bytes;
    if (text && strnlen(text, length + 1) == length)
        return text;
    flat_reader_fail(reader, BM_BAD_VALUE);
    return "";
}

const char *hidl_read_string(FlatReader *reader) {
    return read_embedded_string(reader, read_buffer(reader, sizeof(HidlHeader), NULL, 0), 0);
}

size_t hidl_read_strings(FlatReader *reader, const char **texts, size_t capacity) {
    const ReadBuffer header = read_buffer(reader, sizeof(HidlHeader), NULL, 0);
    const uint64_t count = count_at(header, 0);
    if (count > capacity)
        flat_reader_fail(reader, BM_BAD_VALUE);
    const ReadBuffer headers = read_buffer(reader, count * sizeof(HidlHeader), &header, 0);
    for (size_t i = 0; i < count && !reader->error; i++)
        texts[i] = read_embedded_string(reader, headers, i * sizeof(HidlHeader));
    return reader->error ? 0 : count;
}

bool hidl_name_is_valid(const char *name) {
    const char *slash = strchr(name, '/');
    return slash && slash != name && slash[1] && !strchr(slash, '@');
}

bool name_is_hidl_manager(const char *name) {
    return strncmp(name, HIDL_MANAGER_PACKAGE, strlen(HIDL_MANAGER_PACKAGE)) == 0;
}

size_t name_length_before_node(const char *text) {
    const char *rest = strchr(text, '/') ?: text;
    return (size_t)(rest - text) + strcspn(rest, "@");
}
