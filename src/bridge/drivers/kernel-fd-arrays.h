/*
 * Freeing a buffer makes the kernel close the descriptors in its arrays, on the thread that frees
 * it, and closing a user's file can hang. So such a buffer is freed by a thread with a table of
 * descriptors of its own, in which the kernel finds nothing to close. The descriptors are then
 * closed as all others are.
 */
#pragma once

#include "bridge/drivers/driver.h"

/* Call it before any user's file can be open, since the thread starts with a copy of each. */
int fd_arrays_start(void);
void fd_arrays_stop(void);

/* Copies object number `index` and gives the place of its numbers. NULL if it is no array. */
const uint8_t *fd_array_find(const struct binder_transaction_data *transaction, size_t index,
                             struct binder_fd_array_object *array);

/* For each call and reply that the kernel's driver delivers. */
void fd_arrays_note(const struct binder_transaction_data *transaction);
/* Frees a buffer of the open `fd` if it has arrays, and tells whether it did. */
bool fd_arrays_free_buffer(int fd, binder_uintptr_t buffer);
