/*
 * Sending on a connection of libzmq's without waking its I/O thread, which costs more than the
 * write does. While the kernel has all that libzmq was given, bytes are written to the socket from
 * here. What the socket has no room for goes to libzmq, and so does the rest until that has caught
 * up.
 */
#pragma once

#include "base/buffer.h"
#include <stdbool.h>

typedef struct WriteThrough {
    int fd;            /* a duplicate of the socket; -1 until it is opened */
    uint64_t n_handed; /* to the socket and to libzmq, with the SYN where the kernel counts it */
    bool is_clear;     /* libzmq has nothing left to write */
} WriteThrough;

void write_through_init(WriteThrough *through, bool is_dialled);
/* Takes a duplicate of the connection's socket, or -1. */
void write_through_open(WriteThrough *through, int fd);
void write_through_close(WriteThrough *through);

/* Returns how many of the bytes it has written. */
size_t write_through_send(WriteThrough *through, WireBytes bytes);
void write_through_note_queued(WriteThrough *through, size_t size);
