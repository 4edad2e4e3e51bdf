#include "conformance/raw.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

/* Newer than the header of Linux 6.1. */
#define RETURN_PENDING_FROZEN _IO('r', 20)

static int map_device(RawDevice *device) {
    struct binder_version version;
    if (ioctl(device->fd, BINDER_VERSION, &version) < 0)
        return -errno;
    if (version.protocol_version != BINDER_CURRENT_PROTOCOL_VERSION)
        return -EPROTO;
    device->map =
        mmap(NULL, device->map_size, PROT_READ, MAP_PRIVATE | MAP_NORESERVE, device->fd, 0);
    return device->map == MAP_FAILED ? -errno : 0;
}

int raw_open(RawDevice *device, const char *path, size_t map_size) {
    *device = (RawDevice){.fd = open(path, O_RDWR | O_CLOEXEC), .map_size = map_size};
    if (device->fd < 0)
        return -errno;
    const int error = map_device(device);
    if (error)
        close(device->fd);
    return error;
}

void raw_close(RawDevice *device) {
    munmap(device->map, device->map_size);
    close(device->fd);
    *device = (RawDevice){.fd = -1};
}

void raw_add(RawParcel *parcel, const void *bytes, size_t size) {
    const size_t padded = (size + 3) / 4 * 4;
    if (padded > sizeof(parcel->data) - parcel->size)
        abort();
    memcpy(parcel->data + parcel->size, bytes, size);
    memset(parcel->data + parcel->size + size, 0, padded - size);
    parcel->size += padded;
}

void raw_add_u32(RawParcel *parcel, uint32_t value) {
    raw_add(parcel, &value, sizeof(value));
}

void raw_add_string16(RawParcel *parcel, const char *ascii) {
    const size_t length = strlen(ascii);
    raw_add_u32(parcel, (uint32_t)length);
    for (size_t i = 0; i <= length; i += 2) {
        const uint16_t pair[2] = {(uint8_t)ascii[i], i < length ? (uint8_t)ascii[i + 1] : 0};
        raw_add(parcel, pair, sizeof(pair));
    }
}

void raw_add_object(RawParcel *parcel, const void *object, size_t size) {
    if (parcel->n_objects == RAW_PARCEL_OBJECTS)
        abort();
    parcel->offsets[parcel->n_objects++] = parcel->size;
    raw_add(parcel, object, size);
}

void raw_add_binder(RawParcel *parcel, binder_uintptr_t pointer, binder_uintptr_t cookie,
                    uint32_t flags) {
    const struct flat_binder_object object = {
        .hdr.type = BINDER_TYPE_BINDER, .flags = flags, .binder = pointer, .cookie = cookie};
    raw_add_object(parcel, &object, sizeof(object));
}

void raw_add_handle(RawParcel *parcel, uint32_t handle) {
    struct flat_binder_object object = {.hdr.type = BINDER_TYPE_HANDLE};
    object.handle = handle;
    raw_add_object(parcel, &object, sizeof(object));
}

void raw_add_fd(RawParcel *parcel, int fd) {
    struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD};
    object.fd = (uint32_t)fd;
    raw_add_object(parcel, &object, sizeof(object));
}

RawTransaction raw_plain_transaction(uint32_t handle, uint32_t code, uint32_t flags,
                                     const void *bytes, size_t size) {
    RawTransaction transaction = {
        .code = code, .flags = flags, .data_size = size, .data.ptr.buffer = (uintptr_t)bytes};
    transaction.target.handle = handle;
    return transaction;
}

RawTransaction raw_transaction(uint32_t handle, uint32_t code, uint32_t flags,
                               const RawParcel *parcel) {
    if (!parcel)
        return raw_plain_transaction(handle, code, flags, NULL, 0);
    RawTransaction transaction =
        raw_plain_transaction(handle, code, flags, parcel->data, parcel->size);
    transaction.offsets_size = parcel->n_objects * sizeof(binder_size_t);
    transaction.data.ptr.offsets = (uintptr_t)parcel->offsets;
    return transaction;
}

const uint8_t *raw_data(const RawTransaction *transaction) {
    return (const uint8_t *)(uintptr_t)transaction->data.ptr.buffer;
}

bool raw_get_object(const RawTransaction *transaction, size_t index, void *object, size_t size) {
    const binder_size_t *offsets = (const binder_size_t *)(uintptr_t)transaction->data.ptr.offsets;
    if (index >= transaction->offsets_size / sizeof(*offsets) || size > transaction->data_size ||
        offsets[index] > transaction->data_size - size)
        return false;
    memcpy(object, raw_data(transaction) + offsets[index], size);
    return true;
}

size_t raw_decode(const uint8_t *bytes, size_t size, RawReturn *item) {
    if (size < sizeof(item->command))
        return 0;
    memcpy(&item->command, bytes, sizeof(item->command));
    const size_t argument_size = _IOC_SIZE(item->command);
    if (argument_size > size - sizeof(item->command) || argument_size > sizeof(item->labelled))
        return 0;
    memcpy(&item->labelled, bytes + sizeof(item->command), argument_size);
    return sizeof(item->command) + argument_size;
}

/* Keeps what the driver did not consume: it stops at a call that fails. */
static int exchange(RawThread *thread, bool reading) {
    struct binder_write_read both = {
        .write_size = thread->output_size,
        .write_buffer = (uintptr_t)thread->output,
        .read_size = reading ? sizeof(thread->input) : 0,
        .read_buffer = (uintptr_t)thread->input,
    };
    int error;
    do
        error = ioctl(thread->fd, BINDER_WRITE_READ, &both) < 0 ? -errno : 0;
    while (error == -EINTR);

    thread->output_size -= both.write_consumed;
    memmove(thread->output, thread->output + both.write_consumed, thread->output_size);
    if (reading) {
        thread->input_size = both.read_consumed;
        thread->input_position = 0;
    }
    return error;
}

int raw_flush(RawThread *thread) {
    return thread->output_size ? exchange(thread, false) : 0;
}

int raw_put(RawThread *thread, uint32_t command, const void *argument) {
    const size_t size = sizeof(command) + _IOC_SIZE(command);
    if (thread->output_size + size > sizeof(thread->output)) {
        const int error = raw_flush(thread);
        if (error || thread->output_size + size > sizeof(thread->output))
            return error ? error : -ENOBUFS;
    }
    uint8_t *end = thread->output + thread->output_size;
    memcpy(end, &command, sizeof(command));
    if (argument)
        memcpy(end + sizeof(command), argument, _IOC_SIZE(command));
    thread->output_size += size;
    return 0;
}

int raw_free(RawThread *thread, const RawTransaction *received) {
    return raw_put(thread, BC_FREE_BUFFER, &received->data.ptr.buffer);
}

int raw_next(RawThread *thread, RawReturn *item) {
    do {
        while (thread->input_position == thread->input_size) {
            const int error = exchange(thread, true);
            if (error)
                return error;
        }
        const size_t length = raw_decode(thread->input + thread->input_position,
                                         thread->input_size - thread->input_position, item);
        if (length == 0)
            return -EPROTO;
        thread->input_position += length;
    } while (item->command == BR_NOOP);
    return 0;
}

static int acknowledge(RawThread *thread, const RawReturn *item) {
    switch (item->command) {
    case BR_INCREFS:
        return raw_put(thread, BC_INCREFS_DONE, &item->node);
    case BR_ACQUIRE:
        return raw_put(thread, BC_ACQUIRE_DONE, &item->node);
    case BR_DEAD_BINDER:
        return raw_put(thread, BC_DEAD_BINDER_DONE, &item->cookie);
    default:
        return 0;
    }
}

static int dispatch(RawThread *thread, const RawReturn *item) {
    const int error = acknowledge(thread, item);
    if (!error && thread->handler && item->command != BR_TRANSACTION_COMPLETE)
        thread->handler(thread, item);
    return error;
}

/* Without `reply`, the wait ends once the driver has taken the transaction. */
static int transact(RawThread *thread, uint32_t command, const RawTransaction *transaction,
                    RawTransaction *reply) {
    int error = raw_put(thread, command, transaction);
    RawReturn item;
    while (!error && !(error = raw_next(thread, &item))) {
        switch (item.command) {
        case BR_TRANSACTION_COMPLETE:
        case BR_ONEWAY_SPAM_SUSPECT:
        case RETURN_PENDING_FROZEN:
            if (!reply)
                return 0;
            break;
        case BR_REPLY:
            if (!reply)
                return -EPROTO;
            *reply = item.transaction;
            return 0;
        case BR_DEAD_REPLY:
            return -EPIPE;
        case BR_FAILED_REPLY:
            return -ECOMM;
        case BR_FROZEN_REPLY:
            return -EBUSY;
        default:
            error = dispatch(thread, &item);
        }
    }
    return error;
}

int raw_call(RawThread *thread, const RawTransaction *call, RawTransaction *reply) {
    return transact(thread, BC_TRANSACTION, call, call->flags & TF_ONE_WAY ? NULL : reply);
}

int raw_reply(RawThread *thread, const RawTransaction *reply) {
    return transact(thread, BC_REPLY, reply, NULL);
}

int raw_serve(RawThread *thread) {
    RawReturn item;
    const int error = raw_next(thread, &item);
    return error ? error : dispatch(thread, &item);
}
