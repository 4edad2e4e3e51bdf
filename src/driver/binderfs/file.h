/*
 * What a program can do with our files, other than open a device. `runtime_dir` is as in NameScope.
 * Errors are negative errnos.
 */
#pragma once

#include "driver/binderfs/name.h"
#include <linux/android/binderfs.h>

/* The error with which `open` refuses these flags for the name, or 0. */
int binderfs_check_open(const Name *name, int flags);
/* Returns a descriptor with the text of a NAME_FEATURE or a NAME_PROCESS_LOG. */
int binderfs_open_file(const char *runtime_dir, const Name *name, int flags);

/* BINDER_CTL_ADD. The device belongs to the caller's user and has mode 0600. */
int binderfs_add_device(const char *runtime_dir, struct binderfs_device *device);
/* Fills in the context, the owner and the mode of the added device that has that entry. */
int binderfs_find_device(const char *runtime_dir, const char *entry, Name *name);
/* These give -EPERM unless it is an added device, and the caller its owner or trusted. */
int binderfs_unlink(const char *runtime_dir, const Name *name);
int binderfs_chmod(const char *runtime_dir, const Name *name, mode_t mode);
