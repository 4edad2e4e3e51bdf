#include "agent/device/commands.h"
#include "agent/seccomp/workers.h"
#include "driver/endpoint/memory/object-layout.h"
#include "driver/link/safe-close.h"
#include <errno.h>

enum {
    LONGEST_COMMAND = sizeof(uint32_t) + sizeof(struct binder_transaction_data_sg)
};

typedef struct ParcelCopy {
    CommandBatch *batch;
    ProgramThread *thread;
    Layout layout;
    size_t buffers_used;
} ParcelCopy;

static uint64_t copy_in(const ProgramThread *thread, uint64_t address, uint8_t *to, size_t size) {
    return notification_read(thread->notification, address, to, size) == 0 ? (uintptr_t)to : 0;
}

static void copy_fd(const ParcelCopy *copy, uint8_t *number) {
    Buffer *fds = &copy->batch->fds;
    int fd;
    memcpy(&fd, number, sizeof fd);
    /* Closing the copy may have to wait for its file system. */
    workers_hand_over();
    fd = copy->layout.fd_count > MAX_QUEUED_FDS ? -1 : program_thread_copy_fd(copy->thread, fd);
    if (fd >= 0 && buffer_append(fds, &fd, sizeof fd) < 0)
        fd_close(&fd);
    fd = MAX(fd, -1);
    memcpy(number, &fd, sizeof fd);
}

static void copy_object(ParcelCopy *copy, AnyObject *object) {
    if (object->header.type == BINDER_TYPE_FD) {
        copy_fd(copy, (uint8_t *)&object->fd.fd);
    } else if (object->header.type == BINDER_TYPE_PTR) {
        object->buffer.buffer =
            copy_in(copy->thread, object->buffer.buffer, copy->layout.buffers + copy->buffers_used,
                    object->buffer.length);
        copy->buffers_used += pad8(object->buffer.length);
    } else if (object->header.type == BINDER_TYPE_FDA) {
        uint8_t *parent =
            (uint8_t *)(uintptr_t)layout_read(&copy->layout, object->array.parent).buffer.buffer;
        for (size_t i = 0; parent && i < object->array.num_fds; i++)
            copy_fd(copy, parent + object->array.parent_offset + i * sizeof(uint32_t));
    }
}

static void copy_parcel(CommandBatch *batch, ProgramThread *thread,
                        struct binder_transaction_data_sg *transaction) {
    struct binder_transaction_data *data = &transaction->transaction_data;
    const uint64_t buffer = data->data.ptr.buffer;
    const uint64_t offsets = data->data.ptr.offsets;
    data->data.ptr.buffer = data->data.ptr.offsets = 0;
    if (MAX(MAX(data->data_size, data->offsets_size), transaction->buffers_size) > MAP_SIZE_LIMIT)
        return;
    const Message message = {.data_size = (uint32_t)data->data_size,
                             .offsets_size = (uint32_t)data->offsets_size,
                             .buffers_size = (uint32_t)transaction->buffers_size};
    const size_t size = pad8(message.data_size) + pad8(message.offsets_size) + message.buffers_size;
    batch->parcel = malloc(size + 1);
    if (!batch->parcel)
        return;
    batch->secret_size = data->flags & TF_CLEAR_BUF ? size : 0;

    ParcelCopy copy = {batch, thread, layout_of(batch->parcel, &message), 0};
    data->data.ptr.buffer = copy_in(thread, buffer, batch->parcel, message.data_size);
    data->data.ptr.offsets =
        copy_in(thread, offsets, batch->parcel + pad8(message.data_size), message.offsets_size);
    /* The endpoint makes the same checks before it follows any object. */
    if (!data->data.ptr.buffer || !data->data.ptr.offsets ||
        (message.offsets_size | message.buffers_size) % sizeof(uint64_t) != 0 ||
        layout_check(&copy.layout) < 0)
        return;
    for (size_t i = 0; i < copy.layout.count; i++) {
        AnyObject object = layout_read(&copy.layout, i);
        copy_object(&copy, &object);
        layout_write(&copy.layout, i, &object);
    }
}

static bool is_transaction(uint32_t command) {
    return command == BC_TRANSACTION || command == BC_REPLY || command == BC_TRANSACTION_SG ||
           command == BC_REPLY_SG;
}

/* Like the kernel, this reads a command to its end even where that lies past the buffer's. */
void command_batch_init(CommandBatch *batch, ProgramThread *thread, uint64_t address,
                        uint64_t size) {
    batch->size = batch->secret_size = 0;
    batch->error = 0;
    batch->parcel = NULL;
    batch->fds = (Buffer){0};
    size = MIN(size, BATCH_ROOM - LONGEST_COMMAND);
    const size_t got = notification_read_some(thread->notification, address, batch->original,
                                              size + LONGEST_COMMAND);
    memcpy(batch->copy, batch->original, got);
    for (uint32_t command = 0; batch->size < size && !is_transaction(command);) {
        uint8_t *argument = batch->copy + batch->size + sizeof command;
        const size_t left = got - batch->size;
        command = 0;
        memcpy(&command, batch->copy + batch->size, MIN(left, sizeof command));
        const size_t length = sizeof command + _IOC_SIZE(command);
        if (left >= sizeof command && (_IOC_TYPE(command) != 'c' || length > LONGEST_COMMAND))
            batch->error = -EINVAL;
        else if (left < length)
            batch->error = -EFAULT;
        if (batch->error < 0)
            return;
        if (is_transaction(command)) {
            struct binder_transaction_data_sg transaction = {.buffers_size = 0};
            memcpy(&transaction, argument, _IOC_SIZE(command));
            copy_parcel(batch, thread, &transaction);
            memcpy(argument, &transaction, _IOC_SIZE(command));
        }
        batch->size += length;
    }
}

void command_batch_deinit(CommandBatch *batch) {
    if (batch->fds.size > 0)
        safe_close((const int *)(const void *)batch->fds.data, batch->fds.size / sizeof(int));
    buffer_deinit(&batch->fds);
    if (batch->parcel)
        explicit_bzero(batch->parcel, batch->secret_size);
    free(batch->parcel);
}
