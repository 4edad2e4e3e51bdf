#include "base/text.h"
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#define REPLACEMENT "\xef\xbf\xbd" /* U+FFFD */

size_t text_decode_utf8(const char *text, size_t size, uint32_t *character) {
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)text;
    if (size == 0)
        return 0;
    if (bytes[0] < 0x80) {
        *character = bytes[0];
        return 1;
    }
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 0;
    const size_t length = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;
    if (length > size)
        return 0;
    uint32_t value = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        value = value << 6 | (bytes[i] & 0x3fU);
    }
    if (value < smallest[length] || value > 0x10ffff || (value >= 0xd800 && value <= 0xdfff))
        return 0;
    *character = value;
    return length;
}

static bool is_plain(uint32_t character) {
    const bool control = character < 0x20 || (character >= 0x7f && character <= 0x9f);
    const bool layout = (character >= 0x2028 && character <= 0x202e) ||
                        (character >= 0x2066 && character <= 0x2069);
    return !control && !layout;
}

/* Whether the text starts with the prefix and two hex digits. */
static bool starts_with_escape(const char *text, size_t size, const char *prefix) {
    const size_t length = strlen(prefix);
    return size >= length + 2 && text[0] == prefix[0] && memcmp(text, prefix, length) == 0 &&
           isxdigit((uint8_t)text[length]) && isxdigit((uint8_t)text[length + 1]);
}

char *text_escape(char *out, size_t out_size, const char *text, size_t size) {
    size_t used = 0;
    size_t cut = 0; /* the last boundary after which "..." still fits */
    for (size_t at = 0; at < size;) {
        uint32_t character = 0;
        const size_t length = text_decode_utf8(text + at, size - at, &character);
        const bool plain =
            length > 0 && is_plain(character) && !starts_with_escape(text + at, size - at, "\\x");
        const size_t needed = plain ? length : 4;
        if (used + needed >= out_size) {
            memcpy(out + cut, "...", 4);
            return out;
        }
        if (plain)
            memcpy(out + used, text + at, length);
        else
            snprintf(out + used, 5, "\\x%02x", (uint8_t)text[at]);
        at += plain ? length : 1;
        used += needed;
        if (used + 4 <= out_size)
            cut = used;
    }
    out[used] = '\0';
    return out;
}

int text_to_utf8(Buffer *out, const char *bytes, size_t size) {
    int r = 0;
    for (size_t at = 0; r == 0 && at < size;) {
        uint32_t character = 0;
        const size_t length = text_decode_utf8(bytes + at, size - at, &character);
        const bool plain = length > 0 && !starts_with_escape(bytes + at, size - at, REPLACEMENT);
        r = plain ? buffer_append(out, bytes + at, length)
                  : buffer_printf(out, REPLACEMENT "%02x", (uint8_t)bytes[at]);
        at += plain ? length : 1;
    }
    return r ?: buffer_printf(out, "%s", "");
}

void text_from_utf8(char *text) {
    const char *end = text + strlen(text);
    for (const char *at = text; at < end; text++) {
        if (starts_with_escape(at, (size_t)(end - at), REPLACEMENT)) {
            at += strlen(REPLACEMENT);
            *text = (char)text_hex_byte(at);
            at += 2;
        } else {
            *text = *at++;
        }
    }
    *text = '\0';
}

bool text_parse_integer(const char *text, int64_t least, int64_t most, int64_t *number) {
    char *end = NULL;
    errno = 0;
    *number = strtoll(text, &end, 10);
    return errno == 0 && end != text && *end == '\0' && *number >= least && *number <= most;
}

uint8_t text_hex_byte(const char *digits) {
    return (uint8_t)strtoul((const char[]){digits[0], digits[1], '\0'}, NULL, 16);
}

enum {
    WORD_MAX = 128 /* what follows is not compared */
};

static bool is_same(char typed, char known) {
    return tolower((uint8_t)typed) == tolower((uint8_t)known);
}

size_t text_distance(const char *typed, const char *known) {
    const size_t rows = strnlen(typed, WORD_MAX);
    const size_t columns = strnlen(known, WORD_MAX);
    uint8_t edits[WORD_MAX + 1][WORD_MAX + 1] = {0};
    for (size_t i = 0; i <= WORD_MAX; i++)
        edits[i][0] = edits[0][i] = (uint8_t)i;
    for (size_t i = 1; i <= rows; i++) {
        for (size_t j = 1; j <= columns; j++) {
            int least = edits[i - 1][j - 1] + !is_same(typed[i - 1], known[j - 1]);
            least = MIN(least, MIN(edits[i - 1][j], edits[i][j - 1]) + 1);
            if (i > 1 && j > 1 && is_same(typed[i - 1], known[j - 2]) &&
                is_same(typed[i - 2], known[j - 1]))
                least = MIN(least, edits[i - 2][j - 2] + 1);
            edits[i][j] = (uint8_t)least;
        }
    }
    return edits[rows][columns];
}

const char *text_find_nearest(const char *typed, const char *const *known, size_t count) {
    const char *nearest = NULL;
    size_t least = SIZE_MAX;
    for (size_t i = 0; i < count; i++) {
        const size_t edits = text_distance(typed, known[i]);
        const bool near = edits <= MAX(2U, strlen(known[i]) / 3) || strcasestr(typed, known[i]) ||
                          (strlen(typed) >= 3 && strcasestr(known[i], typed));
        if (near && edits < least) {
            nearest = known[i];
            least = edits;
        }
    }
    return nearest;
}
