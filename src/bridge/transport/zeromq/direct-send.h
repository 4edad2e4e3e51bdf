/*
 * Sending on a connection of libzmq's without waking its I/O thread, which costs more than the
 * write does. While the kernel has all that libzmq was given, bytes are written to the socket from
 * here. What the socket has no room for goes to libzmq, and so does the rest until that has caught
 * up.
 */
#pragma once

#include "base/buffer.h"
#include <stdbool.h>

typedef struct DirectSend {
    int fd;            /* a duplicate of the socket; -1 until it is opened */
    uint64_t n_handed; /* to the socket and to libzmq, with the SYN where the kernel counts it */
    bool is_clear;     /* libzmq has nothing left to write */
} DirectSend;

void direct_send_init(DirectSend *direct, bool is_dialled);
/* Takes a duplicate of the connection's socket, or -1. */
void direct_send_open(DirectSend *direct, int fd);
void direct_send_close(DirectSend *direct);

/* Returns how many of the bytes it has written. */
size_t direct_send_write(DirectSend *direct, WireBytes bytes);
void direct_send_note_queued(DirectSend *direct, size_t size);
