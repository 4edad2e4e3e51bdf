/*
 * msgpack-c does the packing. Its unpacker allocates whatever an array's header claims, so input
 * would have to be walked and bounded first; that walk already decodes every value, so the reader
 * is the walk itself.
 */
#include "bridge/session/wire.h"
#include <msgpack.h>
#include <string.h>

typedef enum ValueType {
    VALUE_INVALID,
    VALUE_UINT,
    VALUE_NEGATIVE,
    VALUE_BOOL,
    VALUE_STRING,
    VALUE_BIN,
    VALUE_ARRAY,
    VALUE_MAP,
    VALUE_EXT,
    VALUE_OTHER,
} ValueType;

typedef struct Value {
    ValueType type;
    uint64_t number; /* the value, the length in bytes, or the count */
    const uint8_t *body;
} Value;

/* What follows a first byte from 0xc0 to 0xdf: a number of `width` bytes, then `extra` more. */
typedef struct Format {
    uint8_t type;
    uint8_t width;
    uint8_t extra;
} Format;

static const Format formats[32] = {
    {VALUE_OTHER, 0, 0},    {VALUE_INVALID, 0, 0},  {VALUE_BOOL, 0, 0},     {VALUE_BOOL, 0, 0},
    {VALUE_BIN, 1, 0},      {VALUE_BIN, 2, 0},      {VALUE_BIN, 4, 0},      {VALUE_EXT, 1, 1},
    {VALUE_EXT, 2, 1},      {VALUE_EXT, 4, 1},      {VALUE_OTHER, 4, 0},    {VALUE_OTHER, 8, 0},
    {VALUE_UINT, 1, 0},     {VALUE_UINT, 2, 0},     {VALUE_UINT, 4, 0},     {VALUE_UINT, 8, 0},
    {VALUE_NEGATIVE, 1, 0}, {VALUE_NEGATIVE, 2, 0}, {VALUE_NEGATIVE, 4, 0}, {VALUE_NEGATIVE, 8, 0},
    {VALUE_EXT, 0, 2},      {VALUE_EXT, 0, 3},      {VALUE_EXT, 0, 5},      {VALUE_EXT, 0, 9},
    {VALUE_EXT, 0, 17},     {VALUE_STRING, 1, 0},   {VALUE_STRING, 2, 0},   {VALUE_STRING, 4, 0},
    {VALUE_ARRAY, 2, 0},    {VALUE_ARRAY, 4, 0},    {VALUE_MAP, 2, 0},      {VALUE_MAP, 4, 0},
};

static const char cut_short[] = "a value is cut short";

void wire_writer_deinit(WireWriter *writer) {
    buffer_deinit(&writer->buffer);
    writer->failed = false;
}

void wire_writer_reset(WireWriter *writer) {
    writer->buffer.size = 0;
    writer->failed = false;
}

WireBytes wire_writer_bytes(const WireWriter *writer) {
    return (WireBytes){writer->buffer.data, writer->buffer.size};
}

static inline int append(void *owner, const char *bytes, size_t size) {
    WireWriter *writer = owner;
    Buffer *buffer = &writer->buffer;
    if (UNLIKELY(size > buffer->capacity - buffer->size) && buffer_reserve(buffer, size) < 0) {
        writer->failed = true;
        return -1;
    }
    memcpy(buffer->data + buffer->size, bytes, size);
    buffer->size += size;
    return 0;
}

#define PACKER(writer) (&(msgpack_packer){.data = (writer), .callback = append})

void wire_put_array(WireWriter *writer, size_t count) {
    msgpack_pack_array(PACKER(writer), count);
}

void wire_put_uint(WireWriter *writer, uint64_t value) {
    msgpack_pack_uint64(PACKER(writer), value);
}

void wire_put_bool(WireWriter *writer, bool value) {
    if (value)
        msgpack_pack_true(PACKER(writer));
    else
        msgpack_pack_false(PACKER(writer));
}

void wire_put_string(WireWriter *writer, const char *text) {
    const size_t size = strlen(text);
    msgpack_pack_str(PACKER(writer), size);
    wire_put_raw(writer, text, size);
}

void wire_put_bin(WireWriter *writer, const void *bytes, size_t size) {
    wire_put_bin_header(writer, size);
    wire_put_raw(writer, bytes, size);
}

void wire_put_bin_header(WireWriter *writer, size_t size) {
    msgpack_pack_bin(PACKER(writer), size);
}

void wire_put_raw(WireWriter *writer, const void *bytes, size_t size) {
    if (size > 0)
        append(writer, bytes, size);
}

static const char *decode_long_form(const uint8_t **next, const uint8_t *end, uint8_t first,
                                    Value *value) {
    const Format format = formats[first - 0xc0];
    if (format.type == VALUE_INVALID)
        return "a value has the reserved type 0xc1";
    if (end - *next < format.width + format.extra)
        return cut_short;
    *value = (Value){.type = format.type, .number = first == 0xc3};
    if (format.type == VALUE_NEGATIVE && !(**next & 0x80))
        value->type = VALUE_UINT;
    for (unsigned i = 0; i < format.width; i++)
        value->number = value->number << 8 | (*next)[i];
    *next += format.width + format.extra;
    return NULL;
}

/* Moves past one value, or past only the header of an array or map. Returns NULL or the error. */
static inline const char *decode(const uint8_t **next, const uint8_t *end, Value *value) {
    if (*next == end)
        return cut_short;
    const uint8_t first = *(*next)++;
    if (first < 0x80) {
        *value = (Value){.type = VALUE_UINT, .number = first};
        return NULL;
    }
    if (first < 0xa0) {
        *value = (Value){.type = first < 0x90 ? VALUE_MAP : VALUE_ARRAY, .number = first & 0x0f};
    } else if (first < 0xc0) {
        *value = (Value){.type = VALUE_STRING, .number = first & 0x1f};
    } else if (first >= 0xe0) {
        *value = (Value){.type = VALUE_NEGATIVE};
    } else {
        const char *error = decode_long_form(next, end, first, value);
        if (error)
            return error;
    }
    if (value->type == VALUE_STRING || value->type == VALUE_BIN || value->type == VALUE_EXT) {
        if (value->number > (uint64_t)(end - *next))
            return cut_short;
        value->body = *next;
        *next += value->number;
    }
    return NULL;
}

/* Each value takes at least one byte, so the time is bounded by the bytes whatever is claimed. */
static const char *skip(const uint8_t **next, const uint8_t *end, uint64_t count, int depth) {
    for (; count > 0; count--) {
        Value value;
        const char *error = decode(next, end, &value);
        if (!error && (value.type == VALUE_ARRAY || value.type == VALUE_MAP)) {
            if (depth == WIRE_MAX_DEPTH)
                return "values are nested too deeply";
            error = skip(next, end, value.number * (value.type == VALUE_MAP ? 2 : 1), depth + 1);
        }
        if (error)
            return error;
    }
    return NULL;
}

void wire_open(WireReader *reader, WireBytes bytes) {
    if (bytes.size == 0) {
        *reader = (WireReader){.error = "it is empty"};
        return;
    }
    *reader = (WireReader){.next = bytes.data, .end = bytes.data + bytes.size};
    Value value;
    const char *error = decode(&reader->next, reader->end, &value);
    if (!error && value.type != VALUE_ARRAY)
        error = "it is not an array";
    const uint8_t *after = reader->next;
    if (!error)
        error = skip(&after, reader->end, value.number, 1);
    if (!error && after != reader->end)
        error = "bytes follow its last field";
    reader->error = error;
    reader->left = error ? 0 : (uint32_t)value.number;
}

const char *wire_error(const WireReader *reader) {
    while (reader->outer)
        reader = reader->outer;
    return reader->error;
}

void wire_fail(WireReader *reader, const char *error) {
    for (; reader; reader = reader->outer) {
        if (!reader->error)
            reader->error = error;
        reader->left = 0;
    }
}

uint32_t wire_left(const WireReader *reader) {
    return reader->left;
}

static inline Value take_any(WireReader *reader) {
    Value value;
    if (reader->left == 0 || decode(&reader->next, reader->end, &value)) {
        wire_fail(reader, "a field is missing");
        return (Value){0};
    }
    reader->left--;
    return value;
}

static inline Value take(WireReader *reader, ValueType type, uint64_t max, const char *wrong_type,
                         const char *too_large) {
    const Value value = take_any(reader);
    if (LIKELY(value.type == type && value.number <= max))
        return value;
    wire_fail(reader, value.type == type ? too_large : wrong_type);
    return (Value){0};
}

static uint64_t take_uint(WireReader *reader, uint64_t max) {
    return take(reader, VALUE_UINT, max, "a field is not an unsigned integer",
                "a number is too large")
        .number;
}

uint64_t wire_get_u64(WireReader *reader) {
    return take_uint(reader, UINT64_MAX);
}

uint32_t wire_get_u32(WireReader *reader) {
    return (uint32_t)take_uint(reader, UINT32_MAX);
}

bool wire_get_bool(WireReader *reader) {
    return take(reader, VALUE_BOOL, UINT64_MAX, "a field is not a boolean", NULL).number != 0;
}

WireBytes wire_get_bin(WireReader *reader) {
    const Value value = take(reader, VALUE_BIN, UINT64_MAX, "a field is not a bin", NULL);
    return (WireBytes){value.body, value.number};
}

void wire_get_string(WireReader *reader, char *out, size_t out_size) {
    const Value value =
        take(reader, VALUE_STRING, out_size - 1, "a field is not a str", "a str is too long");
    out[0] = '\0';
    if (value.number == 0)
        return;
    if (memchr(value.body, '\0', value.number)) {
        wire_fail(reader, "a str holds a NUL");
        return;
    }
    memcpy(out, value.body, value.number);
    out[value.number] = '\0';
}

void wire_get_array(WireReader *reader, WireReader *inner, uint32_t max_count) {
    const Value value =
        take(reader, VALUE_ARRAY, max_count, "a field is not an array", "an array is too long");
    *inner = (WireReader){
        .next = reader->next, .end = reader->end, .left = (uint32_t)value.number, .outer = reader};
    skip(&reader->next, reader->end, value.number, 1);
}
