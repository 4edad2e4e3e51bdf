/*
 * An emptied array keeps its length in its `pad`. The `cookie` of each single descriptor is the
 * size of the original data.
 */
#include "bridge/drivers/kernel-inner-parcel.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/drivers/kernel-fd-arrays.h"
#include "bridge/util/index.h"
#include "bridge/util/memory.h"
#include <string.h>

typedef struct RestoredParcel {
    IndexEntry by_address; /* of `bytes` */
    binder_uintptr_t kernel_buffer;
    uid_t sender;
    Buffer fds;                  /* of int */
    _Alignas(8) uint8_t bytes[]; /* the data, and then the scatter-gather buffers */
} RestoredParcel;

static Index restored_parcels;

static void append(Buffer *buffer, const void *bytes, size_t size) {
    if (size > 0 && buffer_append(buffer, bytes, size) < 0)
        memory_exhausted();
}

static binder_size_t offset_of_object(const struct binder_transaction_data *transaction,
                                      size_t index) {
    return ((const binder_size_t *)transaction->data.ptr.offsets)[index];
}

static void append_descriptor(InnerParcel *parcel, const uint8_t *number, binder_size_t data_size) {
    static const uint8_t zeros[8];
    struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD, .cookie = data_size};
    memcpy(&object.fd, number, sizeof object.fd);
    append(&parcel->data, zeros, ALIGN_UP(parcel->data.size, 8) - parcel->data.size);
    const binder_size_t offset = parcel->data.size;
    append(&parcel->offsets, &offset, sizeof offset);
    append(&parcel->data, &object, sizeof object);
}

void inner_parcel_init(InnerParcel *parcel, const struct binder_transaction_data_sg *original,
                       const void *trailer, size_t trailer_size) {
    const struct binder_transaction_data *from = &original->transaction_data;
    *parcel = (InnerParcel){.transaction = *original};
    if (trailer_size == 0 && (from->offsets_size == 0 || original->buffers_size == 0))
        return;
    append(&parcel->data, (const void *)from->data.ptr.buffer, from->data_size);
    append(&parcel->offsets, (const void *)from->data.ptr.offsets, from->offsets_size);
    for (size_t i = 0; i < transaction_count_objects(from); i++) {
        struct binder_fd_array_object array;
        const uint8_t *numbers = fd_array_find(from, i, &array);
        if (!numbers)
            continue;
        for (size_t n = 0; n < array.num_fds; n++)
            append_descriptor(parcel, numbers + n * sizeof(int), from->data_size);
        array.pad = (uint32_t)array.num_fds;
        array.num_fds = 0;
        memcpy(parcel->data.data + offset_of_object(from, i), &array, sizeof array);
    }
    append(&parcel->data, trailer, trailer_size);
    struct binder_transaction_data *to = &parcel->transaction.transaction_data;
    to->data_size = parcel->data.size;
    to->data.ptr.buffer = (uintptr_t)parcel->data.data;
    to->offsets_size = parcel->offsets.size;
    to->data.ptr.offsets = (uintptr_t)parcel->offsets.data;
}

void inner_parcel_deinit(InnerParcel *parcel) {
    buffer_deinit(&parcel->data);
    buffer_deinit(&parcel->offsets);
}

/* 0 too if it is malformed: a stranger who has taken the gate's name can send a forwarder that. */
static size_t count_single_descriptors(const struct binder_transaction_data *transaction) {
    const size_t n_objects = transaction_count_objects(transaction);
    size_t count = 0;
    for (size_t i = 0; i < n_objects; i++) {
        struct binder_fd_array_object array;
        struct binder_buffer_object parent;
        if (transaction_get_object(transaction, i, &array, sizeof array) != BINDER_TYPE_FDA)
            continue;
        if (array.num_fds != 0 || array.parent >= i ||
            transaction_get_object(transaction, array.parent, &parent, sizeof parent) !=
                BINDER_TYPE_PTR ||
            array.parent_offset > parent.length ||
            array.pad > (parent.length - array.parent_offset) / sizeof(int))
            return 0;
        count += array.pad;
    }
    for (size_t i = 0; i < count; i++) {
        struct binder_fd_object object;
        if (count > n_objects ||
            transaction_get_object(transaction, n_objects - 1 - i, &object, sizeof object) !=
                BINDER_TYPE_FD ||
            object.cookie > transaction->data_size)
            return 0;
    }
    return count;
}

/* The receive map cannot be written to. */
static RestoredParcel *copy_with_buffers(const struct binder_transaction_data *transaction) {
    size_t position = ALIGN_UP(transaction->data_size, 8);
    RestoredParcel *copy =
        memory_zeroed(sizeof *copy + position + transaction_buffers_size(transaction));
    memcpy(copy->bytes, (const void *)transaction->data.ptr.buffer, transaction->data_size);
    for (size_t i = 0; i < transaction_count_objects(transaction); i++) {
        struct binder_buffer_object buffer;
        if (transaction_get_object(transaction, i, &buffer, sizeof buffer) != BINDER_TYPE_PTR)
            continue;
        memcpy(copy->bytes + position, (const void *)buffer.buffer, buffer.length);
        buffer.buffer = (uintptr_t)(copy->bytes + position);
        memcpy(copy->bytes + offset_of_object(transaction, i), &buffer, sizeof buffer);
        position += ALIGN_UP(buffer.length, 8);
    }
    return copy;
}

void inner_parcel_restore(struct binder_transaction_data *transaction) {
    const size_t count = count_single_descriptors(transaction);
    if (count == 0)
        return;
    RestoredParcel *copy = copy_with_buffers(transaction);
    copy->kernel_buffer = transaction->data.ptr.buffer;
    copy->sender = transaction->sender_euid;
    index_add(&restored_parcels, &copy->by_address, (uintptr_t)copy->bytes);
    transaction->data.ptr.buffer = (uintptr_t)copy->bytes;

    const size_t n_objects = transaction_count_objects(transaction) - count;
    struct binder_fd_object single = {0};
    for (size_t i = 0, next = n_objects; i < n_objects; i++) {
        struct binder_fd_array_object array;
        uint8_t *numbers = (uint8_t *)fd_array_find(transaction, i, &array);
        if (!numbers)
            continue;
        array.num_fds = array.pad;
        array.pad = 0;
        memcpy(copy->bytes + offset_of_object(transaction, i), &array, sizeof array);
        for (size_t n = 0; n < array.num_fds; n++) {
            transaction_get_object(transaction, next++, &single, sizeof single);
            memcpy(numbers + n * sizeof(int), &single.fd, sizeof(int));
            append(&copy->fds, &single.fd, sizeof(int));
        }
    }
    transaction->offsets_size = n_objects * sizeof(binder_size_t);
    transaction->data_size = single.cookie;
}

binder_uintptr_t inner_parcel_release(binder_uintptr_t buffer) {
    AUTO_FREE RestoredParcel *copy =
        INDEX_FIND(&restored_parcels, buffer, RestoredParcel, by_address);
    if (!copy)
        return buffer;
    for (size_t i = 0; i < copy->fds.size / sizeof(int); i++)
        guarded_close((int *)copy->fds.data + i, copy->sender);
    index_remove(&restored_parcels, &copy->by_address);
    buffer_deinit(&copy->fds);
    return copy->kernel_buffer;
}
