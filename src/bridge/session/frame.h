/* The frames inside TLS: a 32-bit big-endian length, then a msgpack array. See docs/protocol.md. */
#pragma once

#include "base/fault.h"
#include "bridge/session/abilities.h"
#include "bridge/session/wire.h"

enum {
    PROTOCOL_VERSION = 1,
    PROTOCOL_OLDEST_VERSION = 1,
    FRAME_PREFIX_SIZE = 4,
    FRAME_MAX_SIZE = 128 << 10, /* without the prefix */
    FRAME_SLOTS = 4,            /* messages that may be on their way in parts at once */
};

typedef enum FrameKind {
    FRAME_HELLO,
    FRAME_OPEN,
    FRAME_GOODBYE,
    FRAME_BEAT,
    FRAME_ACK,
    FRAME_MESSAGE,
    FRAME_PART,
    FRAME_UNKNOWN,
} FrameKind;

typedef struct HelloFrame {
    uint32_t version;
    uint32_t oldest_version;
    uint64_t incarnation;
    Abilities abilities;
} HelloFrame;

typedef struct OpenFrame {
    uint64_t session;
    uint64_t offer; /* grows with each connection that the leader chooses */
    bool resumed;
    uint64_t received;
} OpenFrame;

typedef struct GoodbyeFrame {
    uint64_t session; /* the one that has ended, or 0 if only the connection does */
    Cause cause;
    WireBytes text;
} GoodbyeFrame;

/* Times are microseconds on the sender's clock. */
typedef struct BeatFrame {
    uint64_t interval;
    uint64_t time;
    uint64_t echo; /* the `time` last received, or 0 */
    uint64_t held; /* since that came */
    bool wants_answer;
} BeatFrame;

typedef struct PartFrame {
    uint32_t slot;
    bool last;
    WireBytes bytes;
} PartFrame;

typedef struct Frame {
    FrameKind kind;
    union {
        HelloFrame hello;
        OpenFrame open;
        GoodbyeFrame goodbye;
        BeatFrame beat;
        uint64_t ack;
        WireBytes message;
        PartFrame part;
    };
} Frame;

/* The size of the frame that starts with this prefix, the prefix included. */
static inline size_t frame_size(const uint8_t prefix[FRAME_PREFIX_SIZE]) {
    const uint32_t length =
        (uint32_t)prefix[0] << 24 | (uint32_t)prefix[1] << 16 | prefix[2] << 8 | prefix[3];
    return FRAME_PREFIX_SIZE + (size_t)MIN(length, INT32_MAX);
}

/* `body` is without the prefix, and `frame` points into it. Returns NULL, or what is wrong. */
const char *frame_parse(Frame *frame, WireBytes body);

void frame_put(WireWriter *writer, const Frame *frame);
/* A FRAME_MESSAGE from two pieces. */
void frame_put_message(WireWriter *writer, WireBytes head, WireBytes tail);
