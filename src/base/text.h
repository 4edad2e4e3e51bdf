/* Users' text in messages. Two different texts never come out the same when made safe to show. */
#pragma once

#include "base/buffer.h"
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Decodes one UTF-8 character. Returns its length in bytes, or 0 if the bytes are not one. */
size_t text_decode_utf8(const char *text, size_t size, uint32_t *character);

/*
 * Copies `text` to `out` as valid UTF-8 that cannot move a cursor, start a line or turn the writing
 * direction: each such byte becomes \xNN. So does a backslash that would be read as the start of
 * one, so escape a text only once. Four times `size`, plus one, always suffices; with less room the
 * text may be cut and then ends in "...". `out_size` is at least 4. Returns `out`.
 */
char *text_escape(char *out, size_t out_size, const char *text, size_t size);

/*
 * Appends the bytes as valid UTF-8, for JSON, and a NUL that `size` does not count. A byte that is
 * not UTF-8 becomes U+FFFD and two hex digits, as do the bytes of a U+FFFD that would be read as
 * the start of that. All other text stays as it is. Returns 0 or -ENOMEM.
 */
int text_to_utf8(Buffer *out, const char *bytes, size_t size);

/* Undoes text_to_utf8, in place. */
void text_from_utf8(char *text);

/* A decimal integer from `least` to `most`, with nothing after it. */
bool text_parse_integer(const char *text, int64_t least, int64_t most, int64_t *number);
/* The value of two hex digits. */
uint8_t text_hex_byte(const char *digits);

/* How many letters must be added, dropped, changed or swapped, without regard to case. */
size_t text_distance(const char *typed, const char *known);
/* The known word, in lower case, that was most likely meant. NULL if none is near. */
const char *text_find_nearest(const char *typed, const char *const *known, size_t count);
