/* The environment that attaches an unmodified program to a node. */
#pragma once

#include <stdbool.h>

/* The preload library comes before AddressSanitizer's, which is safe since it defines no malloc. */
#define ATTACH_ASAN_OPTION "verify_asan_link_order=0"
/* Each open has a thread, so a child that opens the device again starts one after a fork. */
#define ATTACH_TSAN_OPTION "die_after_fork=0"

/*
 * Whether a program needs the preload library to find the devices of the node in that folder. On
 * the kernel's driver it does if the device is not /dev/binder, or if there are aliases.
 */
bool attach_needs_preload(const char *runtime_dir);

/*
 * Changes this process's environment, for the program that it is about to execute. `preload` is
 * the path of the preload library, or NULL if none is needed. Returns 0 or a negative errno;
 * -EINVAL: the dynamic linker has no way to spell that path.
 */
int attach_environment(const char *runtime_dir, const char *preload);
