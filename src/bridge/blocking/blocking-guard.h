/*
 * Whoever sends a descriptor shares the open file, and can make a call on it block: by clearing
 * O_NONBLOCK, or by having a socket linger on its last close. Between these two functions a signal
 * ends any such wait of the main thread after some milliseconds.
 */
#pragma once

#include <sys/types.h>

void blocking_guard_begin(void);
/* Leaves errno as it is. */
void blocking_guard_end(void);

/* As fd_close. A file, whose close no signal can end, is left to its sender's file workers. */
void guarded_close(int *fd, uid_t sender);
/* Receives without waiting, and drops any descriptors that come along. Gives a size or -errno. */
ssize_t guarded_receive(int socket, void *bytes, size_t size);
