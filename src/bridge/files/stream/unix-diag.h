/* Asks the kernel about a Unix socket that only other processes have open. */
#pragma once

#include <stdint.h>
#include <sys/types.h>

/* What FIONREAD would give. -1 if the socket has been closed, or if the kernel has no unix_diag. */
ssize_t unix_diag_count_unread(uint32_t inode);
