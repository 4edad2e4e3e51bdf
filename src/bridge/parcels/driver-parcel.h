/* Moves parcels out of the driver's buffers and into the driver. */
#pragma once

#include "bridge/parcels/parcel.h"

/* Why a call has no reply. */
typedef struct Failure {
    FailureKind kind;
    const char *reason; /* a phrase for the log; NULL if nothing failed */
} Failure;

/*
 * `peer` is the one that the parcel is meant for. Without objects the parcel borrows the buffer's
 * bytes. It needs parcel_deinit in any case.
 */
Failure driver_parcel_capture(Peer *peer, const struct binder_transaction_data *transaction,
                              Parcel *parcel);
/* Frees the buffer, and closes the descriptors in it. */
void driver_parcel_free(Driver *driver, const struct binder_transaction_data *transaction);

/* Has the driver make the parcel's proxies. -EINPROGRESS: ask again in DRIVER_RETRY_NS. */
int driver_parcel_prepare(Objects *objects, Parcel *parcel);
extern const Failure failure_no_proxy;

/*
 * Sends the prepared parcel as BC_TRANSACTION_SG or BC_REPLY_SG with the target, code and flags of
 * `head`. The parcel can be sent again. After a failure nothing was sent.
 */
Failure driver_parcel_send(Objects *objects, DriverThread *thread, uint32_t command,
                           const struct binder_transaction_data *head, Parcel *parcel, uid_t uid);
