#include "base/text.h"
#include "client/ipc/parcel.h"
#include "client/typed/codec.h"
#include <string.h>

/* Returns the length of the form of one code point, or 0 if the bytes are none. */
static size_t decode_character(const char *text, size_t size, uint32_t *character) {
    const uint8_t *bytes = (const uint8_t *)text;
    if (bytes[0] == 0xc0 && bytes[1] == 0x80) {
        *character = 0;
        return 2;
    }
    if (bytes[0] == 0xed && (bytes[1] & 0xe0) == 0xa0 && (bytes[2] & 0xc0) == 0x80) {
        *character = 0xd000U | (bytes[1] & 0x3fU) << 6 | (bytes[2] & 0x3fU);
        return 3;
    }
    return text_decode_utf8(text, size, character);
}

void encode_string(FlatWriter *writer, const char *text) {
    if (LIKELY(!text || (!strchr(text, 0xc0) && !strchr(text, 0xed)))) {
        flat_write_string(writer, text);
        return;
    }
    const size_t size = strlen(text);
    AUTO_FREE uint16_t *units = calloc(size, sizeof *units);
    if (!units)
        flat_writer_fail(writer, -ENOMEM);
    size_t count = 0;
    for (size_t at = 0; units && at < size && writer->error == 0;) {
        uint32_t character = 0;
        const size_t length = decode_character(text + at, size - at, &character);
        if (length == 0)
            flat_writer_fail(writer, -EILSEQ);
        at += length;
        if (character >= 0x10000) {
            units[count++] = (uint16_t)(0xd800 | (character - 0x10000) >> 10);
            character = 0xdc00 | (character & 0x3ff);
        }
        units[count++] = (uint16_t)character;
    }
    flat_write_string16(writer, (String16){units, count});
}

static void convert_unusual(String16 string, char *out) {
    for (size_t at = 0; at < string.count;) {
        const uint16_t unit = string.units[at];
        const bool pair = (unit & 0xfc00) == 0xd800 && at + 1 < string.count &&
                          (string.units[at + 1] & 0xfc00) == 0xdc00;
        const String16 one = {string.units + at, pair ? 2 : 1};
        const int length = string16_to_utf8(one, out, STRING16_UTF8_SIZE(one.count));
        if (length > 0) {
            out += length;
        } else {
            if (unit != 0)
                *out++ = '\xed';
            *out++ = (char)(unit == 0 ? 0xc0 : 0x80 | (unit >> 6 & 0x3f));
            *out++ = (char)(0x80 | (unit & 0x3f));
        }
        at += one.count;
    }
    *out = '\0';
}

const char *decode_string(bm_parcel *parcel, FlatReader *reader) {
    const String16 string = flat_read_string16(reader);
    const size_t size = STRING16_UTF8_SIZE(string.count);
    char *text = string.units ? parcel_allocate(parcel, size) : NULL;
    if (text && UNLIKELY(string16_to_utf8(string, text, size) < 0))
        convert_unusual(string, text);
    return text;
}
