#include "driver/endpoint/calls/incoming-objects.h"
#include "driver/endpoint/memory/object-layout.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/object-delivery.h"
#include <errno.h>

typedef struct IncomingCursor {
    const Map *map;
    Layout layout;
    const Hold *next_hold;
    ReceivedFd *next_fd;
    size_t buffers_used;
} IncomingCursor;

static int fill_binder(IncomingCursor *cursor, struct flat_binder_object *flat) {
    const Hold *hold = cursor->next_hold++;
    if (!hold || hold->kind == HOLD_NOTHING)
        return -ENOMEM;
    *flat = (struct flat_binder_object){.flags = flat->flags, .binder = 0};
    if (hold->kind == HOLD_NODE) {
        flat->hdr.type = hold->strong ? BINDER_TYPE_BINDER : BINDER_TYPE_WEAK_BINDER;
        flat->binder = hold->node->pointer;
        flat->cookie = hold->node->cookie;
    } else {
        flat->hdr.type = hold->strong ? BINDER_TYPE_HANDLE : BINDER_TYPE_WEAK_HANDLE;
        flat->handle = hold->handle;
    }
    return 0;
}

/* A buffer object that has been filled in holds its address in the program's view of the map. */
static uint8_t *inside_parent(const IncomingCursor *cursor, uint64_t parent, uint64_t offset) {
    const uint64_t address = layout_read(&cursor->layout, parent).buffer.buffer;
    return cursor->map->writable + (address - (uintptr_t)cursor->map->readable) + offset;
}

static void fill_buffer(IncomingCursor *cursor, struct binder_buffer_object *buffer) {
    const uint8_t *copy = cursor->layout.buffers + cursor->buffers_used;
    buffer->buffer = (uintptr_t)(cursor->map->readable + (copy - cursor->map->writable));
    cursor->buffers_used += pad8(buffer->length);
    if (buffer->flags & BINDER_BUFFER_FLAG_HAS_PARENT)
        memcpy(inside_parent(cursor, buffer->parent, buffer->parent_offset), &buffer->buffer,
               sizeof buffer->buffer);
}

static void fill_array(IncomingCursor *cursor, const struct binder_fd_array_object *array) {
    uint8_t *numbers = inside_parent(cursor, array->parent, array->parent_offset);
    for (size_t i = 0; i < array->num_fds; i++) {
        ReceivedFd *fd = cursor->next_fd++;
        fd->closes_with_buffer = true;
        fd->position = numbers + i * sizeof fd->number;
    }
}

int incoming_objects_fill(Transaction *transaction) {
    const Map *map = &transaction->calls->map;
    const Delivery *delivery = transaction->delivery;
    IncomingCursor cursor = {
        .map = map,
        .layout = layout_of(map->writable + transaction->block->offset, &transaction->message),
        .next_hold = delivery ? delivery->holds : NULL,
        .next_fd = transaction->fds,
    };
    if (layout_check(&cursor.layout) < 0 ||
        cursor.layout.binder_count != (delivery ? delivery->count : 0) ||
        cursor.layout.fd_count != transaction->fd_count)
        return -EINVAL;

    for (size_t i = 0; i < cursor.layout.count; i++) {
        AnyObject object = layout_read(&cursor.layout, i);
        if (object.header.type == BINDER_TYPE_FD) {
            object.fd.pad_binder = 0;
            (cursor.next_fd++)->position =
                layout_address(&cursor.layout, i) + offsetof(struct binder_fd_object, fd);
        } else if (object.header.type == BINDER_TYPE_PTR) {
            fill_buffer(&cursor, &object.buffer);
        } else if (object.header.type == BINDER_TYPE_FDA) {
            fill_array(&cursor, &object.array);
        } else if (fill_binder(&cursor, &object.flat) < 0) {
            return -ENOMEM;
        }
        layout_write(&cursor.layout, i, &object);
    }
    return 0;
}
