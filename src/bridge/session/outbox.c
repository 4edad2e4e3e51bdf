#include "bridge/session/outbox.h"
#include "base/table.h"
#include "bridge/session/frame.h"
#include "bridge/session/session.h"
#include <errno.h>
#include <string.h>

enum {
    TAKE_SIZE = 64 << 10,
    NO_SLOT = FRAME_SLOTS,
};

typedef struct Message {
    List entry;
    size_t size;
    uint8_t bytes[];
} Message;

/* Exists while it has messages. */
struct Lane {
    uint64_t channel;
    List messages;
    size_t offset; /* in the first message */
    unsigned slot; /* that its parts use */
    List entry;
    UT_hash_handle hh;
};

TABLE_DEFINE(lanes, Lane, channel, hh)

void outbox_init(Outbox *outbox) {
    *outbox = (Outbox){0};
    list_init(&outbox->ready);
    list_init(&outbox->waiting);
}

static void free_lanes(List *lanes) {
    for (Lane *lane; (lane = LIST_POP(lanes, Lane, entry)); free(lane))
        for (Message *message; (message = LIST_POP(&lane->messages, Message, entry));)
            free(message);
}

void outbox_deinit(Outbox *outbox) {
    HASH_CLEAR(hh, outbox->lanes);
    free_lanes(&outbox->ready);
    free_lanes(&outbox->waiting);
    wire_writer_deinit(&outbox->log);
    outbox_init(outbox);
}

static size_t window_share(size_t frame_size) {
    return frame_size > SESSION_SMALL_SIZE ? frame_size : 0;
}

/* Accounts for the frame that was just put at `offset`. */
static int logged(Outbox *outbox, size_t offset) {
    outbox->large_size += window_share(outbox->log.buffer.size - offset);
    return outbox->log.failed ? -ENOMEM : 0;
}

static int log_message(Outbox *outbox, WireBytes head, WireBytes tail) {
    const size_t offset = outbox->log.buffer.size;
    frame_put_message(&outbox->log, head, tail);
    return logged(outbox, offset);
}

static Lane *lane_new(Outbox *outbox, uint64_t channel) {
    Lane *lane = malloc(sizeof *lane);
    if (!lane)
        return NULL;
    *lane = (Lane){.channel = channel, .slot = NO_SLOT};
    if (!lanes_add(&outbox->lanes, lane)) {
        free(lane);
        return NULL;
    }
    list_init(&lane->messages);
    list_append(&outbox->ready, &lane->entry);
    return lane;
}

int outbox_add(Outbox *outbox, uint64_t channel, WireBytes head, WireBytes tail) {
    const size_t size = head.size + tail.size;
    Lane *lane = lanes_find(outbox->lanes, channel);
    const bool has_turn = !outbox->lanes && outbox->large_size < OUTBOX_WINDOW_SIZE;
    if (!lane && size <= (has_turn ? OUTBOX_CHUNK_SIZE : SESSION_SMALL_SIZE))
        return log_message(outbox, head, tail);

    Message *message = malloc(sizeof *message + size);
    if (!message || (!lane && !(lane = lane_new(outbox, channel)))) {
        free(message);
        return -ENOMEM;
    }
    message->size = size;
    if (head.size > 0)
        memcpy(message->bytes, head.data, head.size);
    if (tail.size > 0)
        memcpy(message->bytes + head.size, tail.data, tail.size);
    list_append(&lane->messages, &message->entry);
    outbox->lanes_size += sizeof *message + size;
    return 0;
}

static bool claim_slot(Outbox *outbox, Lane *lane) {
    for (unsigned slot = 0; slot < FRAME_SLOTS && lane->slot == NO_SLOT; slot++) {
        if (!(outbox->used_slots & 1U << slot)) {
            outbox->used_slots |= 1U << slot;
            lane->slot = slot;
        }
    }
    return lane->slot != NO_SLOT;
}

static void release_slot(Outbox *outbox, Lane *lane) {
    outbox->used_slots &= ~(1U << lane->slot);
    lane->slot = NO_SLOT;
    Lane *next = LIST_POP(&outbox->waiting, Lane, entry);
    if (next) {
        claim_slot(outbox, next);
        list_append(&outbox->ready, &next->entry);
    }
}

static int log_part(Outbox *outbox, Lane *lane, const Message *message) {
    const size_t offset = outbox->log.buffer.size;
    const size_t left = message->size - lane->offset;
    const WireBytes bytes = {message->bytes + lane->offset, MIN(left, OUTBOX_CHUNK_SIZE)};
    const bool last = bytes.size == left;
    frame_put(&outbox->log, &(Frame){.kind = FRAME_PART, .part = {lane->slot, last, bytes}});
    lane->offset = last ? 0 : lane->offset + bytes.size;
    if (last)
        release_slot(outbox, lane);
    return logged(outbox, offset);
}

/* Logs one frame of a lane that is in no list, and puts the lane where it then belongs. */
static int advance_lane(Outbox *outbox, Lane *lane) {
    Message *message = CONTAINER_OF(lane->messages.next, Message, entry);
    const bool whole = message->size <= OUTBOX_CHUNK_SIZE;
    if (!whole && !claim_slot(outbox, lane)) {
        list_append(&outbox->waiting, &lane->entry);
        return 0;
    }
    const int r =
        whole ? log_message(outbox, (WireBytes){message->bytes, message->size}, (WireBytes){0})
              : log_part(outbox, lane, message);
    if (lane->offset == 0) {
        outbox->lanes_size -= sizeof *message + message->size;
        list_pop(&lane->messages);
        free(message);
    }
    if (list_is_empty(&lane->messages)) {
        lanes_remove(&outbox->lanes, lane);
        free(lane);
    } else {
        list_append(&outbox->ready, &lane->entry);
    }
    return r;
}

int outbox_take(Outbox *outbox, WireBytes *frames) {
    const Buffer *log = &outbox->log.buffer;
    *frames = (WireBytes){0};
    while (outbox->lanes && !list_is_empty(&outbox->ready) &&
           outbox->large_size < OUTBOX_WINDOW_SIZE && log->size - outbox->cursor < TAKE_SIZE) {
        const int r = advance_lane(outbox, LIST_POP(&outbox->ready, Lane, entry));
        if (r < 0)
            return r;
    }
    size_t size = log->size - outbox->cursor;
    if (size == 0)
        return 0;
    const uint8_t *first = log->data + outbox->cursor;
    if (size > TAKE_SIZE)
        for (size = 0; size < TAKE_SIZE;)
            size += frame_size(first + size);
    *frames = (WireBytes){first, size};
    outbox->cursor += size;
    outbox->sent = MAX(outbox->sent, outbox->cursor);
    return 0;
}

int outbox_acknowledge(Outbox *outbox, uint64_t count) {
    Buffer *log = &outbox->log.buffer;
    for (; outbox->acknowledged < count && outbox->start < outbox->sent; outbox->acknowledged++) {
        const size_t size = frame_size(log->data + outbox->start);
        outbox->start += size;
        outbox->large_size -= window_share(size);
    }
    outbox->cursor = MAX(outbox->cursor, outbox->start);
    /* Moving the rest only when it is the smaller half keeps the cost per byte constant. */
    if (outbox->start >= log->size - outbox->start) {
        buffer_consume(log, outbox->start);
        outbox->cursor -= outbox->start;
        outbox->sent -= outbox->start;
        outbox->start = 0;
    }
    return outbox->acknowledged == count ? 0 : -ERANGE;
}

void outbox_rewind(Outbox *outbox) {
    outbox->cursor = outbox->start;
}

size_t outbox_size(const Outbox *outbox) {
    return outbox->log.buffer.size - outbox->start + outbox->lanes_size;
}

void outbox_trim(Outbox *outbox) {
    if (outbox->log.buffer.size == 0)
        wire_writer_deinit(&outbox->log);
}
