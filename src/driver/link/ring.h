/*
 * A queue of records in shared memory, from one writer to one reader who do not trust each other.
 *
 * The memory is two large segments. The writer appends to one, and jumps to the start of the other
 * as soon as it is past the first page and the reader has left that segment. A reader that keeps up
 * thus touches a few warm pages, while one that falls behind has a whole segment of room. The
 * reader waits on the size word of the next record, which the writer zeroes before it publishes the
 * current one, so a small record costs no cache line but its own.
 *
 * A side need not have a whole segment mapped, which mlockall would lock and count against the
 * program's limit. It sees the segment through a window, which it widens when a record needs that.
 *
 * Each side keeps its position to itself. The writer reads only the reader's progress, and a lie
 * there can only make it overwrite what the liar has not read.
 */
#pragma once

#include "driver/link/window.h"
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    RING_ALIGNMENT = 64,
    RECORD_JUMP = 0xffff,
};

typedef struct RecordHeader {
    _Atomic uint32_t size; /* with this header; 0 until published */
    uint16_t type;
    uint16_t cpu;   /* where the writer ran */
    uint64_t stamp; /* the broker's clock while it was being written */
} RecordHeader;

/* A private copy of a header. The writer can still change the body: copy it, then check it. */
typedef struct Record {
    const uint8_t *body;
    uint32_t size; /* of the body */
    uint16_t type;
    uint16_t cpu;
    uint64_t stamp; /* by this process's clock */
} Record;

typedef struct Ring {
    Window windows[2]; /* one on each segment */
    size_t segment_size;
    _Atomic uint64_t *progress; /* shared: the reader's `passed` */
    size_t segment;             /* the current one: 0 or 1 */
    size_t at;                  /* offset in it */
    uint64_t passed;            /* bytes written or read so far */
    uint64_t segment_entered;   /* writer: `passed` after the last jump */
    uint64_t passed_at_trim;    /* writer: `passed` when ring_trim last came by */
    uint64_t clock_offset;      /* from this process's clock to the broker's */
    bool needs_trim;            /* writer: it has touched more than a segment's first pages */
} Ring;

/* Room for a body, such that `headroom` more bytes would still fit after it; or NULL. */
uint8_t *ring_reserve(Ring *ring, size_t size, size_t headroom);
/* Publishes the body that was just reserved. `stamp` is later than whatever has caused it. */
void ring_publish(Ring *ring, uint16_t type, size_t size, uint64_t stamp);
/* Bytes that the reader says it has not read. */
uint64_t ring_backlog(const Ring *ring);
/*
 * Gives the pages of a grown ring back if it is empty, and unused since the last call. True: it
 * has been used, so call again later.
 */
bool ring_trim(Ring *ring);

/* Where the next record goes or lies. Its header is always mapped. */
static inline uint8_t *ring_position(const Ring *ring) {
    return ring->windows[ring->segment].start + ring->at;
}

/* The word that turns non-zero when there is something to peek at. */
static inline const _Atomic uint32_t *ring_head(const Ring *ring) {
    return &((const RecordHeader *)ring_position(ring))->size;
}

/* 1 with the next record, 0 if there is none, or -EBADMSG. */
int ring_peek(Ring *ring, Record *record);
void ring_consume(Ring *ring, const Record *record);
