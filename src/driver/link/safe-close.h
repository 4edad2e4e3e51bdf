/*
 * Closing descriptors that a stranger has sent. The last close of a lingering socket, or of a
 * socket that has one queued, blocks for as long as the stranger likes, except in a thread that is
 * exiting. So such a thread is made to hold the last copy.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

void safe_close(const int *fds, size_t count);

/*
 * Every close of a file from a FUSE mount waits for that mount. A daemon that must never wait names
 * a function to take all of these descriptors instead, before it starts a thread.
 */
void safe_close_delegate(void (*take)(int fd));
bool safe_close_is_delegated(void);
