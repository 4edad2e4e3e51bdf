/* Checking that a process which was root still is. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Leaves `*uid` alone, and returns false, if /proc does not show that process. */
bool identity_read_uid(pid_t pid, uid_t *uid);
