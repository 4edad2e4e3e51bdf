/* What /proc tells about a process. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* 0 if there is no such process. */
pid_t procfs_parent(pid_t pid);

/* True from before its descriptors close, which is earlier than its parent can reap it. */
bool procfs_is_exiting(pid_t pid);

/* Whether it has executed a program since it was forked. */
bool procfs_has_executed(pid_t pid);
