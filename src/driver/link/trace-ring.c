#include "driver/link/trace-ring.h"
#include "driver/link/memory.h"
#include "driver/link/messages.h"
#include <errno.h>

size_t traced_call_size(const TracedCall *call) {
    return sizeof *call + pad8(call->origin_kept) + pad8(call->request_kept) +
           pad8(call->reply_kept);
}

WireBytes traced_call_request(const TracedCall *call) {
    return (WireBytes){(const uint8_t *)(call + 1) + pad8(call->origin_kept), call->request_kept};
}

WireBytes traced_call_reply(const TracedCall *call) {
    return (WireBytes){traced_call_request(call).data + pad8(call->request_kept), call->reply_kept};
}

const char *traced_call_origin(const TracedCall *call) {
    const char *origin = (const char *)(call + 1);
    return memchr(origin, '\0', call->origin_kept) ? origin : NULL;
}

int trace_ring_init(TraceRing *ring, int fd) {
    *ring = (TraceRing){memory_map(fd, 0, sizeof(TraceMemory), PROT_READ | PROT_WRITE), 0, 0};
    return ring->memory ? 0 : -errno;
}

void trace_ring_deinit(TraceRing *ring) {
    if (ring->memory)
        munmap(ring->memory, sizeof(TraceMemory));
    ring->memory = NULL;
}

static void put(TraceRing *ring, const void *bytes, size_t size) {
    if (size == 0)
        return;
    const size_t at = ring->position % TRACE_RING_BYTES;
    const size_t first = MIN(size, TRACE_RING_BYTES - at);
    memcpy(ring->memory->bytes + at, bytes, first);
    memcpy(ring->memory->bytes, (const uint8_t *)bytes + first, size - first);
    ring->position += pad8(size);
}

void trace_ring_count_loss(TraceRing *ring) {
    atomic_store_explicit(&ring->memory->lost, ++ring->lost, memory_order_relaxed);
}

void trace_ring_write(TraceRing *ring, const TracedCall *call, const char *origin,
                      const uint8_t *request, const uint8_t *reply) {
    const uint64_t unread =
        ring->position - atomic_load_explicit(&ring->memory->read, memory_order_acquire);
    if (unread > TRACE_RING_BYTES - traced_call_size(call)) {
        trace_ring_count_loss(ring);
        return;
    }
    put(ring, call, sizeof *call);
    put(ring, origin, call->origin_kept);
    put(ring, request, call->request_kept);
    put(ring, reply, call->reply_kept);
    atomic_store_explicit(&ring->memory->written, ring->position, memory_order_release);
}

static void get(const TraceRing *ring, size_t offset, void *bytes, size_t size) {
    const size_t at = (ring->position + offset) % TRACE_RING_BYTES;
    const size_t first = MIN(size, TRACE_RING_BYTES - at);
    memcpy(bytes, ring->memory->bytes + at, first);
    memcpy((uint8_t *)bytes + first, ring->memory->bytes, size - first);
}

uint64_t trace_ring_read(TraceRing *ring, Buffer *calls, size_t limit) {
    const uint64_t end = atomic_load_explicit(&ring->memory->written, memory_order_acquire);
    const uint64_t writers_losses = atomic_load_explicit(&ring->memory->lost, memory_order_relaxed);
    uint64_t lost = writers_losses - ring->lost;
    ring->lost = writers_losses;
    while (ring->position != end) {
        TracedCall call;
        get(ring, 0, &call, sizeof call);
        const uint64_t unread = end - ring->position;
        const size_t size = traced_call_size(&call);
        if (unread > TRACE_RING_BYTES || size > unread || call.outcome >= TRACE_OUTCOME_COUNT) {
            ring->position = end;
            lost++;
            break;
        }
        if (calls->size < limit && buffer_reserve(calls, size) == 0) {
            memcpy(calls->data + calls->size, &call, sizeof call);
            get(ring, sizeof call, calls->data + calls->size + sizeof call, size - sizeof call);
            calls->size += size;
        } else {
            lost++;
        }
        ring->position += size;
    }
    atomic_store_explicit(&ring->memory->read, ring->position, memory_order_release);
    return lost;
}
