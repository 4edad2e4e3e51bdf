/* One change to a mirrored file, and lists of them in a buffer. */
#pragma once

#include "base/buffer.h"
#include "bridge/shared/messages.h"
#include <stdbool.h>

enum {
    CHANGE_MAX_SIZE = 64 << 10,
    /* A change costs this, its mask and its bytes. That is also its size in a list. */
    CHANGE_FIXED_COST = 32,
    CHANGE_MAX_COST = CHANGE_FIXED_COST + CHANGE_MAX_SIZE / 8 + CHANGE_MAX_SIZE,
};

typedef struct Change {
    ChangeKind kind;
    uint64_t position; /* or the size, the offset or the cost, as the kind has it */
    WireBytes mask;    /* a bit for each byte that counts; empty if all do */
    WireBytes bytes;
} Change;

static inline size_t change_cost(const Change *change) {
    return CHANGE_FIXED_COST + change->mask.size + change->bytes.size;
}

static inline uint64_t change_end(const Change *change) {
    return change->position + change->bytes.size;
}

static inline bool change_has_byte(const Change *change, size_t index) {
    return change->mask.size == 0 || (change->mask.data[index / 8] >> index % 8 & 1);
}

/*
 * Finds the next run of bytes that count, from `*start` on, and gives its size or 0. A run passes
 * over fewer than `gap` others in a row.
 */
size_t change_next_run(const Change *change, size_t *start, size_t gap);
/* Writes the bytes that count, and no others. */
bool change_write(const Change *change, int fd);

void changes_add(Buffer *list, Change change);
/* Reads the one at `*offset` and moves past it. It points into the list. False at the end. */
bool changes_next(const Buffer *list, size_t *offset, Change *change);
