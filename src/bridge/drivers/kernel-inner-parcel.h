/*
 * A parcel on its way from one of the bridge's opens to another. When a transaction within one
 * process fails, Linux before 5.15.3 may close the sender's descriptors that are in arrays, and
 * does not say whether it has. So the kernel is shown empty arrays, and their descriptors follow
 * the data as single objects. The receiving open puts them back.
 */
#pragma once

#include "base/buffer.h"
#include "bridge/drivers/driver.h"

typedef struct InnerParcel {
    struct binder_transaction_data_sg transaction; /* to be sent */
    Buffer data;
    Buffer offsets;
} InnerParcel;

/* `original` must outlast it. The trailer, whose size may be 0, comes after all else. */
void inner_parcel_init(InnerParcel *parcel, const struct binder_transaction_data_sg *original,
                       const void *trailer, size_t trailer_size);
void inner_parcel_deinit(InnerParcel *parcel);

/* If a received transaction has such arrays, it is pointed at a copy in which they are whole. */
void inner_parcel_restore(struct binder_transaction_data *transaction);
/* Frees such a copy and closes its arrays, if `buffer` is one. Gives the kernel's buffer. */
binder_uintptr_t inner_parcel_release(binder_uintptr_t buffer);
