/*
 * Prepares a transaction that has objects, in private memory: the link's is open to the receiver.
 * The objects are listed for the broker, the descriptors for the socket, and the bytes lose every
 * address, cookie, handle and descriptor number of ours.
 */
#pragma once

#include "driver/endpoint/threads/binder-thread.h"

/* All zeros is a fresh one. */
typedef struct Export {
    uint8_t *bytes;
    size_t secret_size; /* so many of them are wiped */
    Object *objects;
    Node **nodes; /* for each object: ours, or NULL */
    size_t object_count;
    int *fds;
    size_t fd_count;
} Export;

/* The data and offsets must be readable. Returns 0 or a negative errno. */
int export_init(Export *export, Endpoint *endpoint, const struct binder_transaction_data *data,
                const Message *message, bool may_have_fds);
/* `sender` is NULL if the transaction failed. */
void export_deinit(Export *export, Thread *sender);

/* Lays out data and offsets as a message has them, and zeroes the rest. */
void export_copy(uint8_t *to, const struct binder_transaction_data *data, const Message *message);
