/* How an unmodified program is attached to a node. */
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

#define ATTACH_CHOICES "auto, preload or intercept"

typedef enum AttachMode {
    ATTACH_AUTO,
    ATTACH_PRELOAD,
    ATTACH_INTERCEPT,
} AttachMode;

const char *attach_mode_name(AttachMode mode);
/* Returns 0 or -EINVAL. */
int attach_mode_parse(const char *text, AttachMode *mode);

/* The agent's path. While it is set, the preload library chooses for each program that starts. */
#define ATTACH_AGENT_VARIABLE "BINDERMESH_AGENT"
/* `bindermesh-agent exec PATH ARGUMENT0 ARGUMENT...` becomes the program, intercepted. */
#define ATTACH_AGENT_VERB "exec"

/*
 * As execvp, after attach_environment. `mode` counts on the userspace driver alone. It warns of a
 * program that will not find the devices, and returns only with a negative errno.
 */
int attach_exec(AttachMode mode, char *const *arguments);

/*
 * Takes the preload library out of the environment, since a descriptor that it opens is of no use
 * to a program's own system calls. Returns 0 or a negative errno.
 */
int attach_drop_preload(void);
