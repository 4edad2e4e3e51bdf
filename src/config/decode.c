/* From the bytes that an editor saved to lines of UTF-8. */
#include "config/parser.h"
#include <errno.h>
#include <iconv.h>
#include <string.h>

/* A conf file starts with a byte-order mark or with ASCII, so its first bytes show the width. */
const char *decode_wide_encoding(const uint8_t *bytes, size_t size) {
    if (size >= 4 && bytes[0] && !bytes[2] && !bytes[3])
        return "UTF-32LE";
    if (size >= 4 && !bytes[0] && !bytes[1] && bytes[3])
        return "UTF-32BE";
    if (size >= 2 && ((bytes[0] == 0xff && bytes[1] == 0xfe) || (bytes[0] && !bytes[1])))
        return "UTF-16LE";
    if (size >= 2 && ((bytes[0] == 0xfe && bytes[1] == 0xff) || (!bytes[0] && bytes[1])))
        return "UTF-16BE";
    return NULL;
}

static unsigned last_line(const Parser *parser, const Buffer *text) {
    unsigned line = parser->n_lines + 1;
    for (size_t i = 0; i < text->size; i++)
        line += text->data[i] == '\n';
    return line;
}

static int convert(Parser *parser, const char *encoding, const uint8_t *bytes, size_t size,
                   Buffer *text) {
    iconv_t converter = iconv_open("UTF-8", encoding);
    if (converter == (iconv_t)-1)
        return parser_fail(parser, 0, "this system cannot read %s; save it as UTF-8", encoding);
    char *in = (char *)bytes;
    char *out = (char *)text->data;
    size_t room = text->capacity;
    const size_t result = iconv(converter, &in, &size, &out, &room);
    iconv_close(converter);
    text->size = text->capacity - room;
    if (result == (size_t)-1)
        return parser_fail(parser, last_line(parser, text), "broken %s; save the file as UTF-8",
                           encoding);
    return 0;
}

static int unify_line_ends(Parser *parser, Buffer *text) {
    const size_t size = text->size;
    text->size = 0;
    for (size_t at = 0; at < size; at++) {
        uint8_t byte = text->data[at];
        if (byte == '\0')
            return parser_fail(parser, last_line(parser, text), "a NUL byte; expected a text file");
        if (byte == DOS_END_OF_FILE && at + 1 == size)
            break;
        if (byte == '\r') {
            at += at + 1 < size && text->data[at + 1] == '\n';
            byte = '\n';
        }
        text->data[text->size++] = byte;
    }
    text->data[text->size++] = '\n';
    return 0;
}

int decode_text(Parser *parser, const uint8_t *bytes, size_t size, Buffer *text) {
    parser->size += size;
    if (parser->size > CONFIG_MAX_SIZE)
        return parser_fail(parser, 0, "too big; expected at most %d MiB", CONFIG_MAX_SIZE >> 20);
    /* Two bytes of UTF-16 become at most three, and a last line end may be added. */
    if (buffer_reserve(text, size * 2 + 1) < 0)
        return parser_fail(parser, 0, "%s", strerror(ENOMEM));
    const char *encoding = decode_wide_encoding(bytes, size);
    const int r =
        encoding ? convert(parser, encoding, bytes, size, text) : buffer_append(text, bytes, size);
    return r < 0 ? r : unify_line_ends(parser, text);
}
