/*
 * How a process tells a tracer about its calls: a ring in memory that only those two share. The
 * broker makes it and never maps it. The writer neither waits nor rings: a record that finds no
 * room is counted and dropped, and the tracer looks by itself. Each side keeps its own position,
 * and trusts nothing that the other writes.
 */
#pragma once

#include "base/buffer.h"
#include "driver/link/control.h"
#include <stdalign.h>
#include <stdatomic.h>

enum {
    TRACE_RING_BYTES = 1 << 20,
    /* Of a larger parcel only the head is kept, which names the interface. */
    TRACE_PARCEL_LIMIT = 16 << 10,
    TRACE_PARCEL_HEAD = 544,
    TRACE_ORIGIN_SIZE = 256,
};

typedef enum TraceOutcome {
    TRACE_REPLIED,
    TRACE_SENT,   /* a oneway call was accepted */
    TRACE_STATUS, /* `status` came in place of a reply */
    TRACE_FAILED, /* `status` is a negative errno, or 0 */
    TRACE_DEAD,
    TRACE_FROZEN,
    TRACE_ABANDONED, /* the caller stopped waiting */
    TRACE_OUTCOME_COUNT,
} TraceOutcome;

typedef enum TraceTraits {
    TRACE_SERVED = 1 << 0, /* the callee wrote it, since the tracer may not watch the caller */
    TRACE_TO_MANAGER = 1 << 1,
    TRACE_TO_REMOTE = 1 << 2,
    TRACE_FROM_REMOTE = 1 << 3,
} TraceTraits;

/* One call that has ended. The origin, the request and the reply follow, each padded to 8 bytes. */
typedef struct TracedCall {
    uint64_t time; /* of its start, in nanoseconds since 1970 */
    uint64_t duration;
    NodeId target;
    int32_t caller_pid;
    uint32_t caller_uid;
    uint32_t code;
    uint32_t flags;
    uint32_t size;
    uint32_t reply_size;
    int32_t status;
    uint16_t outcome;
    uint16_t traits;
    uint16_t origin_kept; /* the name of a remote caller's node, with its NUL */
    uint16_t request_kept;
    uint16_t reply_kept;
    uint16_t unused;
} TracedCall;

typedef struct TraceMemory {
    alignas(64) _Atomic uint64_t written;
    _Atomic uint64_t lost;
    alignas(64) _Atomic uint64_t read;
    alignas(64) uint8_t bytes[TRACE_RING_BYTES];
} TraceMemory;

typedef struct TraceRing {
    TraceMemory *memory; /* NULL: closed */
    uint64_t position;
    uint64_t lost; /* as far as this side knows */
} TraceRing;

/* With what follows it. */
size_t traced_call_size(const TracedCall *call);
WireBytes traced_call_request(const TracedCall *call);
WireBytes traced_call_reply(const TracedCall *call);
/* NULL if it is not known. */
const char *traced_call_origin(const TracedCall *call);

/* Does not take `fd`. Returns 0 or a negative errno. */
int trace_ring_init(TraceRing *ring, int fd);
void trace_ring_deinit(TraceRing *ring);

void trace_ring_write(TraceRing *ring, const TracedCall *call, const char *origin,
                      const uint8_t *request, const uint8_t *reply);
void trace_ring_count_loss(TraceRing *ring);

/*
 * Appends a ring's worth of checked records to `calls`, while that holds less than `limit` bytes.
 * Returns how many calls were lost since the last time, here or by the writer.
 */
uint64_t trace_ring_read(TraceRing *ring, Buffer *calls, size_t limit);
