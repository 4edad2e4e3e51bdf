/* The messages between two bridges, as docs/protocol-messages.md describes them. */
#pragma once

#include <stdint.h>

typedef enum MessageType {
    MESSAGE_CALL = 1,
    MESSAGE_ONEWAY = 2,
    MESSAGE_REPLY = 3,
    MESSAGE_FAIL = 4,
    MESSAGE_TAKEN = 5,
    MESSAGE_ATTACH_OBJECT = 6,
    MESSAGE_ATTACH_STREAM = 7,
    MESSAGE_ATTACH_FILE = 8,
    MESSAGE_RELEASE = 9,
    MESSAGE_DEAD = 10,
    MESSAGE_CLAIM = 11,
    MESSAGE_CLAIMED = 12,
    MESSAGE_HANDED = 13,
    MESSAGE_NAME = 14,
    MESSAGE_NAME_GONE = 15,
    MESSAGE_NAME_ASK = 16,
    MESSAGE_STREAM_DATA = 17,
    MESSAGE_STREAM_CREDIT = 18,
    MESSAGE_STREAM_END = 19,
    MESSAGE_STREAM_STOP = 20,
    MESSAGE_WITHDRAW = 21,
    MESSAGE_REKEY = 22,
    MESSAGE_TYPE_END,
} MessageType;

typedef enum ReferenceKind {
    REFERENCE_DEAD = 0,
    REFERENCE_RETURNED = 1,
    REFERENCE_GRANTED = 2,
} ReferenceKind;

/* Why a call has no reply. */
typedef enum FailureKind {
    FAILURE_DEAD = 0,
    FAILURE_REFUSED = 1,
    FAILURE_DESCRIPTOR = 2,
} FailureKind;

typedef enum StreamMode {
    STREAM_READABLE = 1 << 0,
    STREAM_WRITABLE = 1 << 1,
    STREAM_DUPLEX = STREAM_READABLE | STREAM_WRITABLE,
} StreamMode;

/*
 * Every message that moves a reference is small and travels on CHANNEL_CONTROL, so none of them is
 * ever overtaken. What may be large has a channel of one of the other kinds.
 */
typedef enum ChannelKind {
    CHANNEL_CONTROL,
    CHANNEL_CALL,
    CHANNEL_REPLY,
    CHANNEL_ONEWAY,
    CHANNEL_STREAM,
} ChannelKind;

static inline uint64_t channel_of(ChannelKind kind, uint64_t number) {
    return number << 3 | kind;
}
