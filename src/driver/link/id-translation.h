/*
 * What an endpoint in another pid or user name space than the broker's needs, to show senders as
 * the kernel's driver would. Endpoints and the broker go on speaking in the broker's numbers.
 */
#pragma once

#include "base/buffer.h"
#include <sys/types.h>

/*
 * Appends the process's UidRanges and returns 1. Returns 0 if its uids are the caller's or /proc
 * does not show it, and else -ENOMEM.
 */
int id_translation_read_uid_map(pid_t pid, Buffer *ranges);

/*
 * Returns a descriptor whose F_GETOWN gives the process's pid in the name space of whoever asks, or
 * 0 where it has none. It is an eventfd, since those never signal their owner.
 */
int id_translation_make_pid_file(pid_t pid);
