#include "bridge/drivers/driver.h"
#include "bridge/blocking/blocking-guard.h"
#include <string.h>

bool driver_has_time(Driver *driver) {
    const uint64_t now = clock_now_coarse();
    if (driver->slice_end == 0)
        driver->slice_end = now + DRIVER_SLICE_NS;
    return now < driver->slice_end;
}

bool return_buffer_take(ReturnBuffer *buffer, DriverReturn *item) {
    while (buffer->position < buffer->size) {
        const uint8_t *next = buffer->bytes + buffer->position;
        memcpy(&item->command, next, sizeof item->command);
        const size_t size = _IOC_SIZE(item->command);
        memcpy(&item->transaction, next + sizeof item->command,
               MIN(size, sizeof item->transaction));
        buffer->position += sizeof item->command + size;
        switch (item->command) {
        case BR_NOOP:
        case BR_SPAWN_LOOPER:
        case BR_CLEAR_DEATH_NOTIFICATION_DONE:
            break;
        case BR_ONEWAY_SPAM_SUSPECT:
        case ABI_BR_TRANSACTION_PENDING_FROZEN:
            item->command = BR_TRANSACTION_COMPLETE;
            return true;
        default:
            return true;
        }
    }
    return false;
}

uint32_t driver_return_acknowledgement(const DriverReturn *item) {
    switch (item->command) {
    case BR_INCREFS:
        return BC_INCREFS_DONE;
    case BR_ACQUIRE:
        return BC_ACQUIRE_DONE;
    case BR_DEAD_BINDER:
        return BC_DEAD_BINDER_DONE;
    default:
        return 0;
    }
}

struct binder_write_read exchange_for_command(CommandBuffer *buffer, uint32_t command,
                                              const void *argument) {
    buffer->command = command;
    if (argument)
        memcpy(buffer->argument, argument, _IOC_SIZE(command));
    return (struct binder_write_read){.write_size = sizeof command + _IOC_SIZE(command),
                                      .write_buffer = (uintptr_t)buffer};
}

struct binder_write_read exchange_for_returns(ReturnBuffer *buffer) {
    buffer->size = 0;
    buffer->position = 0;
    return (struct binder_write_read){.read_size = sizeof buffer->bytes,
                                      .read_buffer = (uintptr_t)buffer->bytes};
}

struct flat_binder_object local_binder(uint64_t pointer, bool strong) {
    return (struct flat_binder_object){
        .hdr.type = strong ? BINDER_TYPE_BINDER : BINDER_TYPE_WEAK_BINDER,
        .flags = FLAT_BINDER_FLAG_ACCEPTS_FDS,
        .binder = pointer,
    };
}

size_t transaction_count_objects(const struct binder_transaction_data *transaction) {
    return transaction->offsets_size / sizeof(binder_size_t);
}

uint32_t transaction_get_object(const struct binder_transaction_data *transaction, size_t index,
                                void *object, size_t size) {
    const binder_size_t offset = ((const binder_size_t *)transaction->data.ptr.offsets)[index];
    const uint8_t *start = (const uint8_t *)transaction->data.ptr.buffer + offset;
    memcpy(object, start, MIN(size, transaction->data_size - offset));
    uint32_t type;
    memcpy(&type, start, sizeof type);
    return type;
}

size_t transaction_buffers_size(const struct binder_transaction_data *transaction) {
    size_t size = 0;
    for (size_t i = 0; i < transaction_count_objects(transaction); i++) {
        struct binder_buffer_object buffer;
        if (transaction_get_object(transaction, i, &buffer, sizeof buffer) == BINDER_TYPE_PTR)
            size += ALIGN_UP(buffer.length, 8);
    }
    return size;
}

void transaction_close_descriptors(const struct binder_transaction_data *transaction) {
    for (size_t i = 0; i < transaction_count_objects(transaction); i++) {
        struct binder_fd_object object;
        if (transaction_get_object(transaction, i, &object, sizeof object) == BINDER_TYPE_FD)
            guarded_close(&(int){(int)object.fd}, transaction->sender_euid);
    }
}

struct binder_transaction_data_sg transaction_of_status(const int32_t *status) {
    return (struct binder_transaction_data_sg){
        .transaction_data = {.flags = TF_STATUS_CODE,
                             .data_size = sizeof *status,
                             .data.ptr.buffer = (uintptr_t)status}};
}

struct binder_transaction_data_sg transaction_undeliverable(void) {
    /* Larger than any receive map. */
    return (struct binder_transaction_data_sg){.buffers_size = 2 * (binder_size_t)DRIVER_MAP_SIZE};
}
