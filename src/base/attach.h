/* The environment that attaches an unmodified program to a node. */
#pragma once

/*
 * Changes this process's environment, for the program that it is about to execute. `preload` is
 * the path of the preload library, or NULL on the kernel's driver. Returns 0 or a negative errno;
 * -EINVAL: the dynamic linker has no way to spell that path.
 */
int attach_environment(const char *runtime_dir, const char *preload);
