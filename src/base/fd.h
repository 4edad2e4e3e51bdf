/* Descriptors, and the limit on their number. New ones are close-on-exec; errors are -errno. */
#pragma once

#include <stdint.h>

/* A new open of the same file or pipe, with an offset and flags of its own. It needs /proc. */
int fd_reopen(int fd, int flags);

/*
 * Blocks the signals, which end with 0, and gives a non-blocking signalfd for them. Call it before
 * any thread starts, so that each inherits the mask.
 */
int fd_open_signals(const int *signals);

/* The soft RLIMIT_NOFILE. */
uint64_t fd_limit(void);
/* Raises it to the hard one. */
void fd_limit_raise(void);
