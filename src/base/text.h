/* Making untrusted bytes safe to show. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Decodes one UTF-8 character. Returns its length in bytes, or 0 if the bytes are not one. */
size_t text_decode_utf8(const char *text, size_t size, uint32_t *character);

/*
 * Copies `text` to `out` as valid UTF-8 that cannot move a cursor, start a line or turn the writing
 * direction: each such byte becomes \xNN. Four times `size`, plus one, always suffices; with less
 * room the text may be cut and then ends in "...". `out_size` is at least 4. Returns `out`.
 */
char *text_escape(char *out, size_t out_size, const char *text, size_t size);
