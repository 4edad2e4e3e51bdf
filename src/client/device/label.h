/* The security label that a driver delivers with a call. */
#pragma once

#include "client/device/device.h"

enum {
    LABEL_COPY_SIZE = 257 /* Smack's longest label, a NUL, and a byte that shows a longer one */
};

/* Whether a call to a binder node that asks for the label can succeed on this host. */
bool device_has_labels(const Device *device);

/*
 * The label of a call that carries one, as a string in the receive map or in `copy`. NULL if it
 * cannot be told where the label ends.
 */
const char *device_read_label(const Device *device,
                              const struct binder_transaction_data_secctx *call,
                              char copy[LABEL_COPY_SIZE]);
