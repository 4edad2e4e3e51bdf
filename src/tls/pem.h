/*
 * Finds the blocks of a PEM file, however an editor, a mail or a web page has laid it out.
 * OpenSSL's own reader skips in silence a block that is indented or in UTF-16, so it gets each one
 * tidied.
 */
#pragma once

#include "base/buffer.h"
#include <stdbool.h>

typedef struct PemBlock {
    char label[64]; /* as in "-----BEGIN LABEL-----" */
    Buffer text;    /* as OpenSSL would write it; empty if its first or last line is missing */
    bool has_begin;
} PemBlock;

/* Appends the file without byte-order marks and the zeros of UTF-16, and a NUL. 0 or -ENOMEM. */
int pem_narrow(Buffer *text, const Buffer *file);

/* Moves `*cursor`, in narrowed text, past the next block. 1 if there is one, 0, or -ENOMEM. */
int pem_next_block(const char **cursor, PemBlock *block);

/* Whether the file holds bytes that are text in no encoding. */
bool pem_has_binary(const Buffer *file);

/* Clears a buffer that may have held a key, and frees it. */
void pem_wipe(Buffer *text);
