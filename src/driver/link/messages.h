/* The records that two endpoints exchange on their link. Whatever is in them is a claim. */
#pragma once

#include "base/macros.h"
#include <stdint.h>

enum {
    MAP_SIZE_LIMIT = 4 << 20,
    /* Descriptors that a link may have queued unread; also the most in one message. */
    MAX_QUEUED_FDS = 512,
    /* Calls and replies leave this much of a segment free for the small records. */
    MESSAGE_HEADROOM = 1 << 20,
    /* Oneway calls leave more, so that a backlog of them holds up no reply. */
    ONEWAY_HEADROOM = 3 << 20,
    MAX_ANCESTORS = 31,
    /* A busy receiver is not woken just to make room for a call or reply of up to this size. */
    SMALL_MESSAGE = 1024,
};

#define UID_UNMAPPED UINT32_MAX

typedef enum MessageType {
    MESSAGE_CALL = 1,    /* Message, data, offsets, scatter-gather bytes */
    MESSAGE_REPLY,       /* the same */
    MESSAGE_FAILURE,     /* Failure */
    MESSAGE_ABANDON,     /* CallKey: the caller's thread has gone */
    MESSAGE_DISCARD_FDS, /* uint32_t: so many were sent for a message that then failed */
    MESSAGE_PROOF,       /* empty: a proof of root waits on the socket */
} MessageType;

/* The three parts follow, each padded to 8 bytes, just as they will lie in the receive map. */
typedef struct Message {
    uint64_t target; /* a call: the node's serial. A reply: the id of its call */
    uint64_t chain;  /* a two-way call's secret, known only to those that it leads to */
    uint32_t id;     /* chosen by the sender; also the ticket of its objects at the broker */
    uint32_t code;
    uint32_t flags;
    uint32_t data_size;
    uint32_t offsets_size;
    uint32_t buffers_size;
    uint32_t uid; /* counts only if the sender is the bridge */
    uint16_t fd_count;
    int8_t nice;
    uint8_t has_ticket : 1;
    uint8_t ancestor_count : 5; /* so many Ancestors follow the three parts */
} Message;

/* A call further up the chain, whose thread is waiting: the nearest one of each process. */
typedef struct Ancestor {
    uint64_t proc;
    uint64_t chain;
} Ancestor;

typedef struct CallKey {
    uint64_t chain;
    uint32_t id;
    uint32_t unused;
} CallKey;

typedef enum Outcome {
    OUTCOME_FAILED, /* BR_FAILED_REPLY */
    OUTCOME_DEAD,   /* BR_DEAD_REPLY */
    OUTCOME_FROZEN, /* BR_FROZEN_REPLY */
} Outcome;

typedef struct Failure {
    CallKey call;
    uint8_t outcome;
    uint8_t refused; /* it was never accepted, so the caller reads no BR_TRANSACTION_COMPLETE */
    uint16_t error;  /* an errno */
    uint32_t unused;
} Failure;

/* Each of a message's three parts is padded to this. */
static inline size_t pad8(size_t size) {
    return ALIGN_UP(size, sizeof(uint64_t));
}

static inline size_t message_size(const Message *message) {
    return pad8(message->data_size) + pad8(message->offsets_size) + pad8(message->buffers_size);
}

/* What it takes of a map or of the oneway allowance. */
static inline uint32_t message_charge(const Message *message) {
    return (uint32_t)MAX(message_size(message), sizeof(uint64_t));
}
