#include "client/format/flat.h"
#include <string.h>

FlatReader flat_reader_of_writer(const FlatWriter *writer) {
    return (FlatReader){
        .data = writer->data.data,
        .size = writer->data.size,
        .offsets = (const binder_size_t *)writer->offsets.data,
        .n_offsets = writer->offsets.size / sizeof(binder_size_t),
        .error = writer->error,
    };
}

FlatReader flat_reader_of_transaction(const struct binder_transaction_data *transaction) {
    return (FlatReader){
        .data = (const uint8_t *)(uintptr_t)transaction->data.ptr.buffer,
        .size = (size_t)transaction->data_size,
        .offsets = (const binder_size_t *)(uintptr_t)transaction->data.ptr.offsets,
        .n_offsets = (size_t)transaction->offsets_size / sizeof(binder_size_t),
    };
}

void flat_reader_fail(FlatReader *reader, int error) {
    if (reader->error == 0)
        reader->error = error;
}

const void *flat_read_raw(FlatReader *reader, size_t size) {
    const size_t remaining = flat_remaining(reader);
    if (UNLIKELY(size > remaining))
        flat_reader_fail(reader, BM_NOT_ENOUGH_DATA);
    if (UNLIKELY(reader->error))
        return NULL;
    if (size == 0)
        return "";
    const uint8_t *bytes = reader->data + reader->position;
    /* Raw senders may leave out the last padding. */
    reader->position += MIN(ALIGN_UP(size, 4), remaining);
    return bytes;
}

static inline void read_into(FlatReader *reader, void *value, size_t size) {
    const void *bytes = flat_read_raw(reader, size);
    if (bytes)
        memcpy(value, bytes, size);
}

int32_t flat_read_i32(FlatReader *reader) {
    int32_t value = 0;
    read_into(reader, &value, sizeof value);
    return value;
}

int64_t flat_read_i64(FlatReader *reader) {
    int64_t value = 0;
    read_into(reader, &value, sizeof value);
    return value;
}

String16 flat_read_string16(FlatReader *reader) {
    const int32_t count = flat_read_i32(reader);
    if (count == -1)
        return (String16){0};
    if (count < 0 || count == INT32_MAX)
        flat_reader_fail(reader, BM_BAD_VALUE);
    const uint16_t *units = flat_read_raw(reader, 2 * ((size_t)count + 1));
    if (!units || units[count] != 0) {
        flat_reader_fail(reader, BM_BAD_VALUE);
        return (String16){0};
    }
    return (String16){units, (size_t)count};
}

static bool try_token(FlatReader *reader, const char *interface, const Dialect *dialect,
                      FlatForm *form) {
    FlatReader attempt = *reader;
    uint32_t words[3] = {0, 0, form->marker};
    read_into(&attempt, words, dialect->token_words * sizeof words[0]);
    if (!string16_equals(flat_read_string16(&attempt), interface))
        return false;
    *reader = attempt;
    *form = (FlatForm){dialect, words[2]};
    return true;
}

bool flat_read_token(FlatReader *reader, const char *interface, FlatForm *form) {
    static const Release layouts[] = {RELEASE_COUNT - 1, RELEASE_10, RELEASE_9};
    if (form->dialect && try_token(reader, interface, form->dialect, form))
        return true;
    for (size_t i = 0; i < ARRAY_SIZE(layouts); i++)
        if (try_token(reader, interface, dialect_of(layouts[i]), form))
            return true;
    flat_reader_fail(reader, BM_BAD_TYPE);
    return false;
}

static int compare_offsets(const void *a, const void *b) {
    const binder_size_t left = *(const binder_size_t *)a;
    const binder_size_t right = *(const binder_size_t *)b;
    return (left > right) - (left < right);
}

static bool is_listed(const FlatReader *reader, binder_size_t offset) {
    return reader->n_offsets > 0 &&
           bsearch(&offset, reader->offsets, reader->n_offsets, sizeof offset, compare_offsets);
}

struct flat_binder_object flat_read_object(FlatReader *reader) {
    const bool listed = is_listed(reader, reader->position);
    struct flat_binder_object object = {0};
    read_into(reader, &object, sizeof object);

    /* The driver has not seen an unlisted object, so its pointer or number is the sender's word. */
    const bool is_binder =
        object.hdr.type == BINDER_TYPE_BINDER || object.hdr.type == BINDER_TYPE_HANDLE;
    if (listed ? is_binder || object.hdr.type == BINDER_TYPE_FD
               : is_binder && object.binder == 0 && object.cookie == 0)
        return object;
    flat_reader_fail(reader, BM_BAD_TYPE);
    return (struct flat_binder_object){.hdr.type = BINDER_TYPE_BINDER};
}

Stability flat_read_stability(FlatReader *reader, StabilityForm *seen) {
    const uint32_t word = (uint32_t)flat_read_i32(reader);
    Stability level = STABILITY_NONE;
    *seen = stability_form_of(word);
    if (stability_from_word(word, &level) < 0)
        flat_reader_fail(reader, BM_BAD_TYPE);
    return level;
}

/* Encodes the character at *at and moves past it. Gives 0 for a NUL or half a surrogate pair. */
static size_t encode_next(String16 string, size_t *at, char out[4]) {
    uint32_t character = string.units[(*at)++];
    if (character < 0x80) {
        out[0] = (char)character;
        return character != 0;
    }
    if (character >= 0xd800 && character <= 0xdfff) {
        if (character >= 0xdc00 || *at == string.count || (string.units[*at] & 0xfc00) != 0xdc00)
            return 0;
        character = 0x10000 + ((character & 0x3ff) << 10 | (string.units[(*at)++] & 0x3ffU));
    }
    const size_t length = character < 0x800 ? 2 : character < 0x10000 ? 3 : 4;
    for (size_t i = length - 1; i > 0; i--, character >>= 6)
        out[i] = (char)(0x80 | (character & 0x3f));
    out[0] = (char)((0xf00U >> length & 0xff) | character);
    return length;
}

static inline bool is_ascii(uint16_t unit) {
    return unit > 0 && unit < 0x80;
}

int string16_to_utf8(String16 string, char *out, size_t out_size) {
    if (!string.units)
        return BM_UNEXPECTED_NULL;
    const size_t room = MIN(out_size, INT32_MAX);
    size_t used = 0;
    for (size_t at = 0; at < string.count;) {
        if (LIKELY(is_ascii(string.units[at]) && used < room)) {
            out[used++] = (char)string.units[at++];
            continue;
        }
        char bytes[4];
        const size_t length = encode_next(string, &at, bytes);
        if (length == 0)
            return -EILSEQ;
        if (length > room - used)
            return -ENAMETOOLONG;
        memcpy(out + used, bytes, length);
        used += length;
    }
    if (used == room)
        return -ENAMETOOLONG;
    out[used] = '\0';
    return (int)used;
}

bool string16_equals(String16 string, const char *text) {
    for (size_t at = 0; at < string.count;) {
        if (LIKELY(is_ascii(string.units[at]))) {
            if (string.units[at++] != (uint8_t)*text++)
                return false;
            continue;
        }
        char bytes[4];
        const size_t length = encode_next(string, &at, bytes);
        if (length == 0 || strncmp(text, bytes, length) != 0)
            return false;
        text += length;
    }
    return string.units && *text == '\0';
}
