/* Whether the path in a system call leads to one of the driver's files. */
#pragma once

#include "agent/seccomp/notification.h"
#include "driver/binderfs/name.h"
#include <limits.h>

typedef struct PathTarget {
    Name name;
    const char *runtime_dir; /* NULL if the call named an open device by its descriptor */
    char storage[PATH_MAX];
} PathTarget;

/* `flags` are as for fstatat. */
bool path_resolve(const Notification *notification, int flags, PathTarget *target);
