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
struct ChannelQueue {
    uint64_t channel;
    List messages;
    size_t offset; /* in the first message */
    unsigned slot; /* that its parts use */
    List entry;
    UT_hash_handle hh;
};

TABLE_DEFINE(queues, ChannelQueue, channel, hh)

void outbox_init(Outbox *outbox) {
    *outbox = (Outbox){0};
    send_window_init(&outbox->window);
    list_init(&outbox->ready);
    list_init(&outbox->waiting);
}

static void free_queues(List *queues) {
    for (ChannelQueue *queue; (queue = LIST_POP(queues, ChannelQueue, entry)); free(queue))
        for (Message *message; (message = LIST_POP(&queue->messages, Message, entry));)
            free(message);
}

void outbox_deinit(Outbox *outbox) {
    HASH_CLEAR(hh, outbox->queues);
    free_queues(&outbox->ready);
    free_queues(&outbox->waiting);
    wire_writer_deinit(&outbox->log);
    outbox_init(outbox);
}

static size_t window_share(size_t frame_size) {
    return frame_size > SESSION_SMALL_SIZE ? frame_size : 0;
}

/* Several for each window, so that their acknowledgements come spread over the round trip. */
static size_t batch_size(const Outbox *outbox) {
    return outbox->window.size / 6;
}

/* The most that the next large frame may carry; 0 while the window is full. */
static size_t chunk_size(const Outbox *outbox) {
    const size_t limit = send_window_limit(&outbox->window);
    if (outbox->is_draining || outbox->large_size + OUTBOX_SMALLEST_CHUNK_SIZE > limit)
        return 0;
    const size_t room = limit - outbox->large_size;
    const size_t most = outbox->queues ? MIN(room, batch_size(outbox)) : room;
    return MIN(MAX(most, OUTBOX_SMALLEST_CHUNK_SIZE), OUTBOX_CHUNK_SIZE);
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

static ChannelQueue *queue_new(Outbox *outbox, uint64_t channel) {
    ChannelQueue *queue = malloc(sizeof *queue);
    if (!queue)
        return NULL;
    *queue = (ChannelQueue){.channel = channel, .slot = NO_SLOT};
    if (!queues_add(&outbox->queues, queue)) {
        free(queue);
        return NULL;
    }
    list_init(&queue->messages);
    list_append(&outbox->ready, &queue->entry);
    return queue;
}

int outbox_add(Outbox *outbox, uint64_t channel, WireBytes head, WireBytes tail) {
    const size_t size = head.size + tail.size;
    ChannelQueue *queue = queues_find(outbox->queues, channel);
    if (!queue && (size <= SESSION_SMALL_SIZE || (!outbox->queues && size <= chunk_size(outbox))))
        return log_message(outbox, head, tail);

    Message *message = malloc(sizeof *message + size);
    if (!message || (!queue && !(queue = queue_new(outbox, channel)))) {
        free(message);
        return -ENOMEM;
    }
    message->size = size;
    if (head.size > 0)
        memcpy(message->bytes, head.data, head.size);
    if (tail.size > 0)
        memcpy(message->bytes + head.size, tail.data, tail.size);
    list_append(&queue->messages, &message->entry);
    outbox->queued_size += sizeof *message + size;
    return 0;
}

static bool claim_slot(Outbox *outbox, ChannelQueue *queue) {
    for (unsigned slot = 0; slot < FRAME_SLOTS && queue->slot == NO_SLOT; slot++) {
        if (!(outbox->used_slots & 1U << slot)) {
            outbox->used_slots |= 1U << slot;
            queue->slot = slot;
        }
    }
    return queue->slot != NO_SLOT;
}

static void release_slot(Outbox *outbox, ChannelQueue *queue) {
    outbox->used_slots &= ~(1U << queue->slot);
    queue->slot = NO_SLOT;
    ChannelQueue *next = LIST_POP(&outbox->waiting, ChannelQueue, entry);
    if (next) {
        claim_slot(outbox, next);
        list_append(&outbox->ready, &next->entry);
    }
}

static int log_part(Outbox *outbox, ChannelQueue *queue, const Message *message) {
    const size_t offset = outbox->log.buffer.size;
    const size_t left = message->size - queue->offset;
    const WireBytes bytes = {message->bytes + queue->offset, MIN(left, chunk_size(outbox))};
    const bool last = bytes.size == left;
    frame_put(&outbox->log, &(Frame){.kind = FRAME_PART, .part = {queue->slot, last, bytes}});
    queue->offset = last ? 0 : queue->offset + bytes.size;
    if (last)
        release_slot(outbox, queue);
    return logged(outbox, offset);
}

/* Logs one frame of a queue that is in no list, and puts the queue where it then belongs. */
static int advance_queue(Outbox *outbox, ChannelQueue *queue) {
    Message *message = CONTAINER_OF(queue->messages.next, Message, entry);
    const bool whole = queue->slot == NO_SLOT && message->size <= chunk_size(outbox);
    if (!whole && !claim_slot(outbox, queue)) {
        list_append(&outbox->waiting, &queue->entry);
        return 0;
    }
    const int r =
        whole ? log_message(outbox, (WireBytes){message->bytes, message->size}, (WireBytes){0})
              : log_part(outbox, queue, message);
    if (queue->offset == 0) {
        outbox->queued_size -= sizeof *message + message->size;
        list_pop(&queue->messages);
        free(message);
    }
    if (list_is_empty(&queue->messages)) {
        queues_remove(&outbox->queues, queue);
        free(queue);
    } else {
        list_append(&outbox->ready, &queue->entry);
    }
    return r;
}

int outbox_take(Outbox *outbox, WireBytes *frames) {
    const Buffer *log = &outbox->log.buffer;
    *frames = (WireBytes){0};
    while (outbox->queues && !list_is_empty(&outbox->ready) && chunk_size(outbox) > 0 &&
           log->size - outbox->cursor < MIN(batch_size(outbox), TAKE_SIZE)) {
        const int r = advance_queue(outbox, LIST_POP(&outbox->ready, ChannelQueue, entry));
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
        outbox->position += size;
        outbox->large_size -= window_share(size);
        outbox->window.streak = MIN(outbox->window.streak + window_share(size), SESSION_MAX_WINDOW);
    }
    if (outbox->large_size == 0 && (outbox->is_draining || !outbox->queues))
        outbox->window.streak = 0;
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
    send_window_init(&outbox->window);
}

size_t outbox_in_flight(const Outbox *outbox) {
    return outbox->cursor - outbox->start;
}

bool outbox_has_backlog(const Outbox *outbox) {
    return outbox->queues != NULL;
}

size_t outbox_size(const Outbox *outbox) {
    return outbox->log.buffer.size - outbox->start + outbox->queued_size;
}

void outbox_trim(Outbox *outbox) {
    if (outbox->log.buffer.size == 0)
        wire_writer_deinit(&outbox->log);
}
