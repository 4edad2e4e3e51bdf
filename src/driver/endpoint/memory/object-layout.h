/*
 * The objects inside a transaction's bytes. The sender checks their layout to give the program its
 * error, and the receiver checks it again on its own copy, since it cannot trust the sender.
 */
#pragma once

#include "driver/abi.h"
#include "driver/link/messages.h"
#include <stddef.h>

typedef union AnyObject {
    struct binder_object_header header;
    struct flat_binder_object flat;
    struct binder_fd_object fd;
    struct binder_buffer_object buffer;
    struct binder_fd_array_object array;
} AnyObject;

/* Data, offsets and scatter-gather area, in memory that nobody else can write to. */
typedef struct Layout {
    uint8_t *data;
    size_t data_size;
    const uint8_t *offsets;
    size_t count;
    uint8_t *buffers;
    size_t buffers_size;

    /* Found by layout_check. */
    size_t binder_count; /* binders and handles */
    size_t fd_count;
} Layout;

Layout layout_of(uint8_t *bytes, const Message *message);

/* Returns 0, -EINVAL, or -EFAULT for objects that overlap or are out of order. */
int layout_check(Layout *layout);

/* For a checked layout. */
uint8_t *layout_address(const Layout *layout, size_t index);
AnyObject layout_read(const Layout *layout, size_t index);
void layout_write(const Layout *layout, size_t index, const AnyObject *object);
