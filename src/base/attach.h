/* The environment that attaches an unmodified program to a node. */
#pragma once

/* The preload library comes before AddressSanitizer's, which is safe since it defines no malloc. */
#define ATTACH_ASAN_OPTION "verify_asan_link_order=0"
/* Each open has a thread, so a child that opens the device again starts one after a fork. */
#define ATTACH_TSAN_OPTION "die_after_fork=0"

/*
 * Changes this process's environment, for the program that it is about to execute. `preload` is
 * the path of the preload library, or NULL on the kernel's driver. Returns 0 or a negative errno;
 * -EINVAL: the dynamic linker has no way to spell that path.
 */
int attach_environment(const char *runtime_dir, const char *preload);
