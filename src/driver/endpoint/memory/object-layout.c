#include "driver/endpoint/memory/object-layout.h"
#include <errno.h>
#include <stdbool.h>
#include <string.h>

enum {
    /* The kernel copies up to an object before it checks it, and faults if that is far off. */
    FAR_BEYOND = 4096
};

/* Patches must go forward through one buffer, and may then only move out to its ancestors. */
typedef struct PatchOrder {
    bool started;
    size_t buffer;
    uint64_t least_offset;
} PatchOrder;

Layout layout_of(uint8_t *bytes, const Message *message) {
    uint8_t *offsets = bytes + pad8(message->data_size);
    return (Layout){
        .data = bytes,
        .data_size = message->data_size,
        .offsets = offsets,
        .count = message->offsets_size / sizeof(binder_size_t),
        .buffers = offsets + pad8(message->offsets_size),
        .buffers_size = message->buffers_size,
    };
}

static binder_size_t offset_at(const Layout *layout, size_t index) {
    binder_size_t offset;
    memcpy(&offset, layout->offsets + index * sizeof offset, sizeof offset);
    return offset;
}

uint8_t *layout_address(const Layout *layout, size_t index) {
    return layout->data + offset_at(layout, index);
}

AnyObject layout_read(const Layout *layout, size_t index) {
    const uint8_t *at = layout_address(layout, index);
    AnyObject object = {0};
    memcpy(&object.header, at, sizeof object.header);
    memcpy(&object, at, abi_object_size(object.header.type));
    return object;
}

void layout_write(const Layout *layout, size_t index, const AnyObject *object) {
    memcpy(layout_address(layout, index), object, abi_object_size(object->header.type));
}

static int check_place(const Layout *layout, size_t index, size_t *end) {
    const binder_size_t offset = offset_at(layout, index);
    uint32_t type = 0;
    if (offset < *end || offset > layout->data_size + FAR_BEYOND)
        return -EFAULT;
    if (offset % sizeof type != 0 || offset > layout->data_size ||
        layout->data_size - offset < sizeof type)
        return -EINVAL;
    memcpy(&type, layout->data + offset, sizeof type);
    if (abi_object_size(type) == 0 || layout->data_size - offset < abi_object_size(type))
        return -EINVAL;
    *end = offset + abi_object_size(type);
    return 0;
}

static bool may_patch(const Layout *layout, size_t index, PatchOrder order, uint64_t parent,
                      uint64_t offset, uint64_t size) {
    /* The kernel takes a buffer object at the very start of the data for "none yet". */
    if (parent >= index || !order.started || offset_at(layout, order.buffer) == 0)
        return false;
    while (order.buffer != parent) {
        const struct binder_buffer_object last = layout_read(layout, order.buffer).buffer;
        if (!(last.flags & BINDER_BUFFER_FLAG_HAS_PARENT))
            return false;
        order.buffer = last.parent;
        order.least_offset = last.parent_offset + sizeof(binder_uintptr_t);
    }
    const uint64_t length = layout_read(layout, parent).buffer.length;
    return offset >= order.least_offset && size <= length && offset <= length - size;
}

static bool check_buffer(const Layout *layout, size_t index, PatchOrder *order, size_t *used) {
    const struct binder_buffer_object buffer = layout_read(layout, index).buffer;
    if (buffer.length > layout->buffers_size - *used)
        return false;
    *used += pad8(buffer.length);
    if ((buffer.flags & BINDER_BUFFER_FLAG_HAS_PARENT) &&
        !may_patch(layout, index, *order, buffer.parent, buffer.parent_offset,
                   sizeof(binder_uintptr_t)))
        return false;
    *order = (PatchOrder){.started = true, .buffer = index};
    return true;
}

static bool check_array(Layout *layout, size_t index, PatchOrder *order) {
    const struct binder_fd_array_object array = layout_read(layout, index).array;
    const uint64_t size = array.num_fds * sizeof(uint32_t);
    if (array.num_fds > layout->buffers_size ||
        !may_patch(layout, index, *order, array.parent, array.parent_offset, size) ||
        (size > 0 && array.parent_offset % sizeof(uint32_t) != 0))
        return false;
    layout->fd_count += array.num_fds;
    *order = (PatchOrder){true, array.parent, array.parent_offset + size};
    return true;
}

int layout_check(Layout *layout) {
    PatchOrder order = {0};
    size_t end = 0;
    size_t used = 0;
    for (size_t i = 0; i < layout->count; i++) {
        const int r = check_place(layout, i, &end);
        if (r < 0)
            return r;
        switch (layout_read(layout, i).header.type) {
        case BINDER_TYPE_PTR:
            if (!check_buffer(layout, i, &order, &used))
                return -EINVAL;
            break;
        case BINDER_TYPE_FDA:
            if (!check_array(layout, i, &order))
                return -EINVAL;
            break;
        case BINDER_TYPE_FD:
            layout->fd_count++;
            break;
        default:
            layout->binder_count++;
        }
    }
    return 0;
}
