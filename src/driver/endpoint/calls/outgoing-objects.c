#include "driver/endpoint/calls/outgoing-objects.h"
#include "driver/endpoint/memory/address-probe.h"
#include "driver/endpoint/memory/object-layout.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include <errno.h>
#include <fcntl.h>

typedef struct OutgoingCursor {
    OutgoingObjects *outgoing;
    Calls *calls;
    Layout layout;
    size_t buffers_used;
    bool may_have_fds;
} OutgoingCursor;

void outgoing_objects_copy(uint8_t *to, const struct binder_transaction_data *data,
                           const Message *message) {
    const size_t padded = pad8(message->data_size);
    if (message->data_size > 0) {
        memset(to + padded - sizeof(uint64_t), 0, sizeof(uint64_t));
        memcpy(to, (const void *)(uintptr_t)data->data.ptr.buffer, message->data_size);
    }
    if (message->offsets_size > 0)
        memcpy(to + padded, (const void *)(uintptr_t)data->data.ptr.offsets, message->offsets_size);
    if (message->buffers_size > 0)
        memset(to + padded + message->offsets_size, 0, message->buffers_size);
}

static int prepare_binder(OutgoingCursor *cursor, struct flat_binder_object *flat) {
    OutgoingObjects *outgoing = cursor->outgoing;
    const uint32_t type = flat->hdr.type;
    const bool strong = type == BINDER_TYPE_BINDER || type == BINDER_TYPE_HANDLE;
    Object object = {.flags = strong ? OBJECT_STRONG : 0};
    BinderNode *node = NULL;
    if (type == BINDER_TYPE_BINDER || type == BINDER_TYPE_WEAK_BINDER) {
        const int r = node_get(cursor->calls->tables, flat, &node);
        if (r < 0)
            return r;
        node->in_transit++;
        object.node = (NodeId){cursor->calls->broker->id, node->serial};
        object.flags |= node->flags & FLAT_BINDER_FLAG_ACCEPTS_FDS ? OBJECT_ACCEPTS_FDS : 0;
        object.flags |= cursor->calls->broker->flags & PEER_BRIDGE
                            ? node->flags & OBJECT_MAP_MASK
                            : object_flags_of_map(cursor->calls->map.size);
    } else {
        const BinderRef *ref = ref_find(cursor->calls->tables, flat->handle);
        if (!ref || (strong && ref->strong == 0))
            return -EINVAL;
        object.node = ref->node;
    }
    outgoing->nodes[outgoing->object_count] = node;
    outgoing->objects[outgoing->object_count++] = object;
    flat->binder = 0;
    flat->cookie = 0;
    return 0;
}

static int prepare_fd(OutgoingCursor *cursor, uint8_t *number) {
    int fd;
    memcpy(&fd, number, sizeof fd);
    if (!cursor->may_have_fds)
        return -EPERM;
    /* A number that the program has closed may since have gone to one of our own. */
    if (fcntl(fd, F_GETFD) < 0 || wait_owns_fd(cursor->calls->waits, fd))
        return -EBADF;
    cursor->outgoing->fds[cursor->outgoing->fd_count++] = fd;
    memset(number, 0xff, sizeof fd);
    return 0;
}

/* A buffer object that has been prepared holds its offset in the scatter-gather area. */
static uint8_t *inside_parent(const OutgoingCursor *cursor, uint64_t parent, uint64_t offset) {
    return cursor->layout.buffers + layout_read(&cursor->layout, parent).buffer.buffer + offset;
}

static int prepare_buffer(OutgoingCursor *cursor, struct binder_buffer_object *buffer) {
    if (!probe_readable(buffer->buffer, buffer->length))
        return -EINVAL;
    if (buffer->length > 0)
        memcpy(cursor->layout.buffers + cursor->buffers_used,
               (const void *)(uintptr_t)buffer->buffer, buffer->length);
    buffer->buffer = cursor->buffers_used;
    cursor->buffers_used += pad8(buffer->length);
    if (buffer->flags & BINDER_BUFFER_FLAG_HAS_PARENT)
        memset(inside_parent(cursor, buffer->parent, buffer->parent_offset), 0,
               sizeof buffer->buffer);
    return 0;
}

static int prepare_array(OutgoingCursor *cursor, const struct binder_fd_array_object *array) {
    uint8_t *numbers = inside_parent(cursor, array->parent, array->parent_offset);
    int r = 0;
    for (size_t i = 0; i < array->num_fds && r == 0; i++)
        r = prepare_fd(cursor, numbers + i * sizeof(uint32_t));
    return r;
}

static int prepare_object(OutgoingCursor *cursor, AnyObject *object) {
    switch (object->header.type) {
    case BINDER_TYPE_FD:
        return prepare_fd(cursor, (uint8_t *)&object->fd.fd);
    case BINDER_TYPE_PTR:
        return prepare_buffer(cursor, &object->buffer);
    case BINDER_TYPE_FDA:
        return prepare_array(cursor, &object->array);
    default:
        return prepare_binder(cursor, &object->flat);
    }
}

int outgoing_objects_init(OutgoingObjects *outgoing, Calls *calls,
                          const struct binder_transaction_data *data, const Message *message,
                          bool may_have_fds) {
    outgoing->bytes = malloc(message_size(message));
    if (!outgoing->bytes)
        return -ENOMEM;
    outgoing->secret_size = message->flags & TF_CLEAR_BUF ? message_size(message) : 0;
    outgoing_objects_copy(outgoing->bytes, data, message);
    OutgoingCursor cursor = {outgoing, calls, layout_of(outgoing->bytes, message), 0, may_have_fds};
    int r = layout_check(&cursor.layout);
    if (r < 0)
        return r;
    if (cursor.layout.binder_count > MAX_OBJECTS || cursor.layout.fd_count > MAX_QUEUED_FDS)
        return -E2BIG;

    outgoing->objects = malloc((cursor.layout.binder_count + 1) * sizeof *outgoing->objects);
    outgoing->nodes = malloc((cursor.layout.binder_count + 1) * sizeof *outgoing->nodes);
    outgoing->fds = malloc((cursor.layout.fd_count + 1) * sizeof *outgoing->fds);
    if (!outgoing->objects || !outgoing->nodes || !outgoing->fds)
        return -ENOMEM;
    for (size_t i = 0; i < cursor.layout.count && r == 0; i++) {
        AnyObject object = layout_read(&cursor.layout, i);
        r = prepare_object(&cursor, &object);
        layout_write(&cursor.layout, i, &object);
    }
    return r;
}

void outgoing_objects_deinit(OutgoingObjects *outgoing, Thread *sender) {
    if (!outgoing->bytes)
        return;
    for (size_t i = 0; i < outgoing->object_count; i++) {
        BinderNode *node = outgoing->nodes[i];
        if (!node)
            continue;
        if (sender)
            node_announce(node, sender, outgoing->objects[i].flags & OBJECT_STRONG);
        node->in_transit--;
        node_settle(node);
    }
    explicit_bzero(outgoing->bytes, outgoing->secret_size);
    free(outgoing->bytes);
    free(outgoing->objects);
    free(outgoing->nodes);
    free(outgoing->fds);
}
