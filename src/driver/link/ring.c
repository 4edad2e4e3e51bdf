#include "driver/link/ring.h"
#include "base/macros.h"
#include <errno.h>
#include <sched.h>
#include <sys/mman.h>

enum {
    JUMP_AFTER = 3072,
    TRIM_AFTER = 8192,
    PREFETCH_SIZE = 512,
};

static size_t slot_size(size_t body_size) {
    return ALIGN_UP(sizeof(RecordHeader) + body_size, RING_ALIGNMENT);
}

static RecordHeader *next_header(const Ring *ring) {
    return (RecordHeader *)ring_position(ring);
}

/* Maps the next record, and the header after it. */
static bool reach(Ring *ring, size_t body_size) {
    Window *window = &ring->windows[ring->segment];
    const size_t end = ring->at + slot_size(body_size) + RING_ALIGNMENT;
    return LIKELY(end <= window->size) || window_widen(window, end, ring->segment_size);
}

static void enter_other_segment(Ring *ring) {
    ring->segment = 1 - ring->segment;
    ring->at = 0;
    ring->passed += RING_ALIGNMENT;
}

static void write_jump(Ring *ring) {
    RecordHeader *jump = next_header(ring);
    enter_other_segment(ring);
    ring->segment_entered = ring->passed;
    atomic_store_explicit(&next_header(ring)->size, 0, memory_order_relaxed);
    jump->type = RECORD_JUMP;
    atomic_store_explicit(&jump->size, sizeof *jump, memory_order_release);
}

uint8_t *ring_reserve(Ring *ring, size_t size, size_t headroom) {
    const size_t needed = slot_size(size) + RING_ALIGNMENT + headroom;
    if (ring->at > 0 && (ring->at >= JUMP_AFTER || ring->at + needed > ring->segment_size) &&
        atomic_load_explicit(ring->progress, memory_order_acquire) >= ring->segment_entered)
        write_jump(ring);
    if (ring->at + needed > ring->segment_size || !reach(ring, size))
        return NULL;
    return (uint8_t *)(next_header(ring) + 1);
}

void ring_publish(Ring *ring, uint16_t type, size_t size, uint64_t stamp) {
    RecordHeader *header = next_header(ring);
    ring->at += slot_size(size);
    ring->passed += slot_size(size);
    ring->needs_trim |= ring->at >= TRIM_AFTER;
    atomic_store_explicit(&next_header(ring)->size, 0, memory_order_relaxed);
    header->type = type;
    header->cpu = (uint16_t)sched_getcpu();
    header->stamp = stamp + ring->clock_offset;
    atomic_store_explicit(&header->size, (uint32_t)(sizeof *header + size), memory_order_release);
}

uint64_t ring_backlog(const Ring *ring) {
    const uint64_t read = atomic_load_explicit(ring->progress, memory_order_acquire);
    return ring->passed - MIN(read, ring->passed);
}

bool ring_trim(Ring *ring) {
    const bool was_used = ring->passed != ring->passed_at_trim;
    ring->passed_at_trim = ring->passed;
    /* A hole reads as zeros, and zeros are an empty ring, so neither side's position moves. */
    if (ring->needs_trim && !was_used && ring_backlog(ring) == 0) {
        for (size_t i = 0; i < ARRAY_SIZE(ring->windows); i++)
            madvise(ring->windows[i].start, ring->windows[i].size, MADV_REMOVE);
        ring->needs_trim = false;
    }
    return ring->needs_trim && was_used;
}

int ring_peek(Ring *ring, Record *record) {
    for (;;) {
        const volatile RecordHeader *header = next_header(ring);
        const uint32_t size = atomic_load_explicit(ring_head(ring), memory_order_acquire);
        if (size == 0)
            return 0;
        if (size < sizeof *header)
            return -EBADMSG;
        /* The writer has just had these lines: fetch them together, with the next header. */
        for (size_t at = RING_ALIGNMENT; at < MIN(size, PREFETCH_SIZE) + RING_ALIGNMENT;
             at += RING_ALIGNMENT)
            __builtin_prefetch(ring_position(ring) + at);
        *record = (Record){
            .size = size - (uint32_t)sizeof *header,
            .type = header->type,
            .cpu = header->cpu,
            .stamp = header->stamp - ring->clock_offset,
        };
        if (record->type != RECORD_JUMP) {
            if (size > ring->segment_size - ring->at - RING_ALIGNMENT || !reach(ring, record->size))
                return -EBADMSG;
            record->body = (const uint8_t *)(next_header(ring) + 1);
            return 1;
        }
        if (ring->at == 0)
            return -EBADMSG;
        enter_other_segment(ring);
        atomic_store_explicit(ring->progress, ring->passed, memory_order_release);
    }
}

void ring_consume(Ring *ring, const Record *record) {
    ring->at += slot_size(record->size);
    ring->passed += slot_size(record->size);
    atomic_store_explicit(ring->progress, ring->passed, memory_order_release);
}
