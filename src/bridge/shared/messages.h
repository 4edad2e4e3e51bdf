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
    MESSAGE_STREAM_WANT = 23,
    MESSAGE_STREAM_CONSUMED = 24,
    MESSAGE_STREAM_DROP = 25,
    MESSAGE_RETURN_STREAM = 26,
    MESSAGE_ATTACH_NULL = 27,
    MESSAGE_ATTACH_MIRROR = 28,
    MESSAGE_MIRROR_OPEN = 29,
    MESSAGE_MIRROR_CHANGE = 30,
    MESSAGE_MIRROR_RELEASE = 31,
    MESSAGE_MIRROR_END = 32,
    MESSAGE_ATTACH_EVENTFD = 33,
    MESSAGE_EVENTFD_CHANGE = 34,
    MESSAGE_EVENTFD_RELEASE = 35,
    MESSAGE_EVENTFD_END = 36,
    MESSAGE_NAME_OFFER = 40,
    MESSAGE_NAME_CLAIM = 41,
    MESSAGE_NAME_DECLARE = 42,
    MESSAGE_NAME_START = 43,
    MESSAGE_TYPE_END,
} MessageType;

enum {
    /* On the wire a message's type has so much added for each step of its context's Domain. */
    MESSAGE_TYPES_PER_CONTEXT = 256
};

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

typedef enum DescriptorFlags {
    DESCRIPTOR_NONBLOCK = 1 << 0,
    DESCRIPTOR_APPEND = 1 << 1,
    DESCRIPTOR_PACKETS = 1 << 2,   /* of a stream */
    DESCRIPTOR_PEEKED = 1 << 3,    /* likewise */
    DESCRIPTOR_SEMAPHORE = 1 << 4, /* of an eventfd */
    DESCRIPTOR_NEW = 1 << 5,       /* likewise */
    DESCRIPTOR_FILE = 1 << 6,      /* a stream that is written to a file */
    DESCRIPTOR_FUSE = 1 << 7,      /* a file whose answers any user may hold back */
} DescriptorFlags;

/* Of a mirrored file. */
typedef enum ChangeKind {
    CHANGE_WRITE = 0,
    CHANGE_APPEND = 1,
    CHANGE_GROW = 2,
    CHANGE_SHRINK = 3,
    CHANGE_SEEK = 4,
    CHANGE_APPLIED = 5,
    N_CHANGE_KINDS,
} ChangeKind;

/* Why a mirror has ended. */
typedef enum MirrorFault {
    FAULT_NONE = 0,
    FAULT_TOO_LARGE = 1,
    FAULT_NO_ROOM = 2,
    FAULT_TIMED_OUT = 3,
    FAULT_UNREADABLE = 4,
    FAULT_UNWRITABLE = 5,
    FAULT_ONLY_A_STREAM = 6,
    N_MIRROR_FAULTS,
} MirrorFault;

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
