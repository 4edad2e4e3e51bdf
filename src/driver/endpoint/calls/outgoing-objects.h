/*
 * Prepares a transaction that has objects, in private memory: the link's is open to the receiver.
 * The objects are listed for the broker, the descriptors for the socket, and the bytes lose every
 * address, cookie, handle and descriptor number of ours.
 */
#pragma once

#include "driver/endpoint/calls/calls.h"

/* All zeros is a fresh one. */
typedef struct OutgoingObjects {
    uint8_t *bytes;
    size_t secret_size; /* so many of them are wiped */
    Object *objects;
    BinderNode **nodes; /* for each object: ours, or NULL */
    size_t object_count;
    int *fds;
    size_t fd_count;
} OutgoingObjects;

/* The data and offsets must be readable. Returns 0 or a negative errno. */
int outgoing_objects_init(OutgoingObjects *outgoing, Calls *calls,
                          const struct binder_transaction_data *data, const Message *message,
                          bool may_have_fds);
/* `sender` is NULL if the transaction failed. */
void outgoing_objects_deinit(OutgoingObjects *outgoing, Thread *sender);

/* Lays out data and offsets as a message has them, and zeroes the rest. */
void outgoing_objects_copy(uint8_t *to, const struct binder_transaction_data *data,
                           const Message *message);
