/*
 * A queue of records in shared memory, from one writer to one reader who do not trust each other.
 *
 * The memory is two large segments. The writer appends to one, and jumps to the start of the other
 * as soon as it is past the first page and the reader has left that segment. A reader that keeps up
 * thus touches a few warm pages, while one that falls behind has a whole segment of room. The
 * reader waits on the size word of the next record, which the writer zeroes before it publishes the
 * current one, so a small record costs no cache line but its own.
 *
 * Each side keeps its position to itself. The writer reads only the reader's progress, and a lie
 * there can only make it overwrite what the liar has not read.
 */
#pragma once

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
    uint64_t stamp; /* clock_now() while it was being written */
} RecordHeader;

/* A private copy of a header. The writer can still change the body: copy it, then check it. */
typedef struct Record {
    const uint8_t *body;
    uint32_t size; /* of the body */
    uint16_t type;
    uint16_t cpu;
    uint64_t stamp;
} Record;

typedef struct Ring {
    uint8_t *segments;
    size_t segment_size;
    _Atomic uint64_t *progress; /* shared: the reader's `passed` */
    size_t segment;             /* offset of the current segment */
    size_t at;                  /* offset in it */
    uint64_t passed;            /* bytes written or read so far */
    uint64_t segment_entered;   /* writer: `passed` after the last jump */
    uint64_t passed_at_trim;    /* writer: `passed` when ring_trim last came by */
    bool bloated;               /* writer: it has touched more than a segment's first pages */
} Ring;

/* Room for a body, such that `headroom` more bytes would still fit after it; or NULL. */
uint8_t *ring_reserve(Ring *ring, size_t size, size_t headroom);
/* Publishes the body that was just reserved. `stamp` is later than whatever has caused it. */
void ring_publish(Ring *ring, uint16_t type, size_t size, uint64_t stamp);
/* Bytes that the reader says it has not read. */
uint64_t ring_backlog(const Ring *ring);
/*
 * Gives the pages of a bloated ring back if it is empty, and unused since the last call. True: it
 * has been used, so call again later.
 */
bool ring_trim(Ring *ring);

/* The word that turns non-zero when there is something to peek at. */
static inline const _Atomic uint32_t *ring_head(const Ring *ring) {
    return &((const RecordHeader *)(ring->segments + ring->segment + ring->at))->size;
}

/* 1 with the next record, 0 if there is none, or -EBADMSG. */
int ring_peek(Ring *ring, Record *record);
void ring_consume(Ring *ring, const Record *record);
