#include "driver/endpoint/calls/outgoing-objects.h"
#include "driver/endpoint/memory/address-probe.h"
#include "driver/endpoint/memory/object-layout.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/waiting/wait.h"
#include <errno.h>
#include <fcntl.h>

typedef struct Walk {
    Export *export;
    Endpoint *endpoint;
    Layout layout;
    size_t buffers_used;
    bool may_have_fds;
} Walk;

void export_copy(uint8_t *to, const struct binder_transaction_data *data, const Message *message) {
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

static int export_binder(Walk *walk, struct flat_binder_object *flat) {
    Export *export = walk->export;
    const uint32_t type = flat->hdr.type;
    const bool strong = type == BINDER_TYPE_BINDER || type == BINDER_TYPE_HANDLE;
    Object object = {.flags = strong ? OBJECT_STRONG : 0};
    Node *node = NULL;
    if (type == BINDER_TYPE_BINDER || type == BINDER_TYPE_WEAK_BINDER) {
        const int r = node_get(walk->endpoint, flat, &node);
        if (r < 0)
            return r;
        node->exports++;
        object.node = (NodeId){walk->endpoint->id, node->serial};
        object.flags |= node->flags & FLAT_BINDER_FLAG_ACCEPTS_FDS ? OBJECT_ACCEPTS_FDS : 0;
    } else {
        const Ref *ref = ref_find(walk->endpoint, flat->handle);
        if (!ref || (strong && ref->strong == 0))
            return -EINVAL;
        object.node = ref->node;
    }
    export->nodes[export->object_count] = node;
    export->objects[export->object_count++] = object;
    flat->binder = 0;
    flat->cookie = 0;
    return 0;
}

static int export_fd(Walk *walk, uint8_t *number) {
    int fd;
    memcpy(&fd, number, sizeof fd);
    if (!walk->may_have_fds)
        return -EPERM;
    /* A number that the program has closed may since have gone to one of our own. */
    if (fcntl(fd, F_GETFD) < 0 || wait_owns_fd(walk->endpoint, fd))
        return -EBADF;
    walk->export->fds[walk->export->fd_count++] = fd;
    memset(number, 0xff, sizeof fd);
    return 0;
}

/* A buffer object that has been exported holds its offset in the scatter-gather area. */
static uint8_t *inside_parent(const Walk *walk, uint64_t parent, uint64_t offset) {
    return walk->layout.buffers + layout_read(&walk->layout, parent).buffer.buffer + offset;
}

static int export_buffer(Walk *walk, struct binder_buffer_object *buffer) {
    if (!probe_readable(buffer->buffer, buffer->length))
        return -EINVAL;
    if (buffer->length > 0)
        memcpy(walk->layout.buffers + walk->buffers_used, (const void *)(uintptr_t)buffer->buffer,
               buffer->length);
    buffer->buffer = walk->buffers_used;
    walk->buffers_used += pad8(buffer->length);
    if (buffer->flags & BINDER_BUFFER_FLAG_HAS_PARENT)
        memset(inside_parent(walk, buffer->parent, buffer->parent_offset), 0,
               sizeof buffer->buffer);
    return 0;
}

static int export_array(Walk *walk, const struct binder_fd_array_object *array) {
    uint8_t *numbers = inside_parent(walk, array->parent, array->parent_offset);
    int r = 0;
    for (size_t i = 0; i < array->num_fds && r == 0; i++)
        r = export_fd(walk, numbers + i * sizeof(uint32_t));
    return r;
}

static int export_object(Walk *walk, AnyObject *object) {
    switch (object->header.type) {
    case BINDER_TYPE_FD:
        return export_fd(walk, (uint8_t *)&object->fd.fd);
    case BINDER_TYPE_PTR:
        return export_buffer(walk, &object->buffer);
    case BINDER_TYPE_FDA:
        return export_array(walk, &object->array);
    default:
        return export_binder(walk, &object->flat);
    }
}

int export_init(Export *export, Endpoint *endpoint, const struct binder_transaction_data *data,
                const Message *message, bool may_have_fds) {
    export->bytes = malloc(message_size(message));
    if (!export->bytes)
        return -ENOMEM;
    export->secret_size = message->flags & TF_CLEAR_BUF ? message_size(message) : 0;
    export_copy(export->bytes, data, message);
    Walk walk = {export, endpoint, layout_of(export->bytes, message), 0, may_have_fds};
    int r = layout_check(&walk.layout);
    if (r < 0)
        return r;
    if (walk.layout.binder_count > MAX_OBJECTS || walk.layout.fd_count > MAX_QUEUED_FDS)
        return -E2BIG;

    export->objects = malloc((walk.layout.binder_count + 1) * sizeof *export->objects);
    export->nodes = malloc((walk.layout.binder_count + 1) * sizeof *export->nodes);
    export->fds = malloc((walk.layout.fd_count + 1) * sizeof *export->fds);
    if (!export->objects || !export->nodes || !export->fds)
        return -ENOMEM;
    for (size_t i = 0; i < walk.layout.count && r == 0; i++) {
        AnyObject object = layout_read(&walk.layout, i);
        r = export_object(&walk, &object);
        layout_write(&walk.layout, i, &object);
    }
    return r;
}

void export_deinit(Export *export, Thread *sender) {
    if (!export->bytes)
        return;
    for (size_t i = 0; i < export->object_count; i++) {
        Node *node = export->nodes[i];
        if (!node)
            continue;
        if (sender)
            node_announce(node, sender, export->objects[i].flags & OBJECT_STRONG);
        node->exports--;
        node_settle(node);
    }
    explicit_bzero(export->bytes, export->secret_size);
    free(export->bytes);
    free(export->objects);
    free(export->nodes);
    free(export->fds);
}
