/*
 * The files that the driver has in /dev, and how a path leads to one of them. No file system holds
 * them, so the preload library and the agent both ask here, and a path means the same to both.
 */
#pragma once

#include "driver/abi.h"
#include <stdbool.h>
#include <sys/types.h>

#define BINDERFS_PATH "/dev/binderfs"

typedef enum NameKind {
    NAME_DEVICE,
    NAME_CONTROL,
    NAME_FEATURE,
    NAME_PROCESS_LOG, /* binder_logs/proc/PID */
    NAME_FOLDER,
    NAME_NOT_A_FOLDER,  /* the path goes on after a file of ours */
    NAME_KERNEL_DEVICE, /* the node runs on the kernel's driver, and `path` is the real device */
} NameKind;

typedef struct Name {
    NameKind kind;
    ContextId context; /* of a NAME_DEVICE */
    pid_t pid;         /* of a NAME_PROCESS_LOG */
    uid_t owner;       /* this and `mode` count for a device that BINDER_CTL_ADD made */
    mode_t mode;
    char path[sizeof BINDERFS_PATH + DEVICE_NAME_SIZE]; /* absolute, and without links */
} Name;

/* The node that a program is attached to, and the program's view of the files. */
typedef struct NameScope {
    const char *runtime_dir; /* NULL: the node that the caller itself is attached to */
    int root; /* a descriptor of the program's root folder, or -1 for the caller's own */
} NameScope;

/*
 * Whether the path, with the arguments of fstatat, leads to a file of ours. It follows symbolic
 * links within the scope's root. An ordinary file that exists costs one system call.
 */
bool name_resolve(const NameScope *scope, int folder, const char *path, int flags, Name *name);
/* The same for a relative path that starts at a file of ours. */
bool name_resolve_from(const NameScope *scope, const Name *start, const char *path, int flags,
                       Name *name);

/* By its text alone: whether some part of the path is named as binder's devices usually are. */
bool name_is_likely(const char *path);

/* A file that exists and has the right type, to take the name's other properties from. */
const char *name_stand_in(const Name *name);
/* For an inode and a minor number: differs among the names, and from those of real devices. */
unsigned name_number(const Name *name);
bool name_is_in_binderfs(const Name *name);

static inline bool name_is_added_device(const Name *name) {
    return name->kind == NAME_DEVICE && name->context >= DOMAIN_COUNT;
}
