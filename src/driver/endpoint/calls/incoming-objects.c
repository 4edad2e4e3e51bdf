#include "driver/endpoint/calls/incoming-objects.h"
#include "driver/endpoint/memory/object-layout.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/object-delivery.h"
#include <errno.h>

typedef struct Walk {
    const Map *map;
    Layout layout;
    const Hold *next_hold;
    ReceivedFd *next_fd;
    size_t buffers_used;
} Walk;

static int import_binder(Walk *walk, struct flat_binder_object *flat) {
    const Hold *hold = walk->next_hold++;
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

/* A buffer object that has been imported holds its address in the program's view of the map. */
static uint8_t *inside_parent(const Walk *walk, uint64_t parent, uint64_t offset) {
    const uint64_t address = layout_read(&walk->layout, parent).buffer.buffer;
    return walk->map->writable + (address - (uintptr_t)walk->map->readable) + offset;
}

static void import_buffer(Walk *walk, struct binder_buffer_object *buffer) {
    const uint8_t *copy = walk->layout.buffers + walk->buffers_used;
    buffer->buffer = (uintptr_t)(walk->map->readable + (copy - walk->map->writable));
    walk->buffers_used += pad8(buffer->length);
    if (buffer->flags & BINDER_BUFFER_FLAG_HAS_PARENT)
        memcpy(inside_parent(walk, buffer->parent, buffer->parent_offset), &buffer->buffer,
               sizeof buffer->buffer);
}

static void import_array(Walk *walk, const struct binder_fd_array_object *array) {
    uint8_t *numbers = inside_parent(walk, array->parent, array->parent_offset);
    for (size_t i = 0; i < array->num_fds; i++) {
        ReceivedFd *fd = walk->next_fd++;
        fd->closes_with_buffer = true;
        memcpy(numbers + i * sizeof fd->number, &fd->number, sizeof fd->number);
    }
}

int import_objects(Transaction *transaction) {
    const Map *map = &transaction->endpoint->map;
    const Delivery *delivery = transaction->delivery;
    Walk walk = {
        .map = map,
        .layout = layout_of(map->writable + transaction->block->offset, &transaction->message),
        .next_hold = delivery ? delivery->holds : NULL,
        .next_fd = transaction->fds,
    };
    if (layout_check(&walk.layout) < 0 ||
        walk.layout.binder_count != (delivery ? delivery->count : 0) ||
        walk.layout.fd_count != transaction->fd_count)
        return -EINVAL;

    for (size_t i = 0; i < walk.layout.count; i++) {
        AnyObject object = layout_read(&walk.layout, i);
        if (object.header.type == BINDER_TYPE_FD) {
            object.fd.pad_binder = 0;
            object.fd.fd = (uint32_t)(walk.next_fd++)->number;
        } else if (object.header.type == BINDER_TYPE_PTR) {
            import_buffer(&walk, &object.buffer);
        } else if (object.header.type == BINDER_TYPE_FDA) {
            import_array(&walk, &object.array);
        } else if (import_binder(&walk, &object.flat) < 0) {
            return -ENOMEM;
        }
        layout_write(&walk.layout, i, &object);
    }
    return 0;
}
