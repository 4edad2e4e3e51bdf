/*
 * What a session has sent and the peer has not acknowledged.
 *
 * The log holds numbered frames as they go on the wire, so a replay is a rewind. Small messages
 * enter it at once. Large ones wait in a queue per channel, and the queues take turns to add one
 * chunk each while the log holds less than a window of large frames. So however much is queued,
 * at most that window lies in the network and its buffers ahead of a small message.
 */
#pragma once

#include "base/list.h"
#include "bridge/session/send-window.h"
#include "bridge/session/wire.h"

enum {
    OUTBOX_CHUNK_SIZE = 96 << 10,
    OUTBOX_SMALLEST_CHUNK_SIZE = 9 << 10, /* it must count as large */
};

typedef struct ChannelQueue ChannelQueue;

typedef struct Outbox {
    WireWriter log;
    size_t start;          /* offsets in the log: the first frame not acknowledged, */
    size_t cursor;         /* the next one to send, */
    size_t sent;           /* and the end of those ever sent */
    uint64_t acknowledged; /* the number of frames before `start` */
    uint64_t position;     /* and their size */
    size_t large_size;     /* of the large frames after `start` */
    SendWindow window;
    bool is_draining; /* no large frame may enter the log */

    ChannelQueue *queues; /* by channel */
    List ready;           /* queues, in turn */
    List waiting;         /* queues that need a slot */
    size_t queued_size;
    unsigned used_slots; /* a bit each */
} Outbox;

void outbox_init(Outbox *outbox);
void outbox_deinit(Outbox *outbox);

/* 0 or -ENOMEM, which leaves the outbox good only for outbox_deinit. */
int outbox_add(Outbox *outbox, uint64_t channel, WireBytes head, WireBytes tail);

/* The next whole frames to send, valid until the next call here; none if there are none. */
int outbox_take(Outbox *outbox, WireBytes *frames);

/* The peer has received `count` frames in all. -ERANGE: it cannot have, or had more before. */
int outbox_acknowledge(Outbox *outbox, uint64_t count);
/* Sends again all that is not acknowledged. */
void outbox_rewind(Outbox *outbox);

/* The bytes that were sent on this connection and are not acknowledged. */
size_t outbox_in_flight(const Outbox *outbox);
/* Whether messages wait for room in the window. */
bool outbox_has_backlog(const Outbox *outbox);
size_t outbox_size(const Outbox *outbox);
/* Gives back the log's memory if it is empty. */
void outbox_trim(Outbox *outbox);
