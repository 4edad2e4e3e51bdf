/*
 * Seccomp profiles that hand a container's system calls to an agent. What the original profile
 * forbids stays forbidden. Both functions start the listener, and return 0 or a negative errno,
 * which they have logged.
 */
#pragma once

/* Edits the bundle's config.json. */
int profile_add_to_bundle(const char *runtime_dir, const char *bundle);
/* Writes one for podman, and prints its path. `base` is NULL for podman's default profile. */
int profile_write(const char *runtime_dir, const char *base);
