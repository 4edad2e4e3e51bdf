/* The client's side of the first exchange with the broker. */
#pragma once

#include "driver/link/control.h"
#include <stddef.h>

/*
 * Connects, says `hello` with `presence_fd` unless that is negative, and waits for the Welcome
 * with exactly `count` descriptors. Returns the socket or a negative errno.
 */
int hello_exchange(const char *runtime_dir, Hello hello, int presence_fd, Welcome *welcome,
                   int *fds, size_t count);
