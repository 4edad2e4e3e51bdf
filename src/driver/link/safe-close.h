/*
 * Closing descriptors that a stranger has sent. The last close of a lingering socket, or of a
 * socket that has one queued, blocks for as long as the stranger likes, except in a thread that is
 * exiting. So such a thread is made to hold the last copy.
 */
#pragma once

#include <stddef.h>

void safe_close(const int *fds, size_t count);
