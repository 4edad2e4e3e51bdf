/* Where a node's runtime files and the installed helpers are. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>

/* Attaches a program to a node; `bindermesh run` and bindermeshd set it for what they start. */
#define RUNTIME_DIR_VARIABLE "BINDERMESH_RUNTIME_DIR"
#define SYSTEM_RUNTIME_DIR "/run/bindermesh"

/* In the runtime folder: the userspace driver's socket, or else a link to the kernel's device. */
#define RUNTIME_BROKER_SOCKET "broker"
#define RUNTIME_DEVICE_LINK "device"
/* In the runtime folder, while the node has a bridge: its status socket, mode 0666. */
#define RUNTIME_BRIDGE_SOCKET "bridge"
/* On that socket, this begins the question why a call has failed, and the answer. */
#define BRIDGE_CAUSE_WORD "cause "
/* In the runtime folder, mode 0600, with a context's name after it: its manager's journal. */
#define RUNTIME_JOURNAL_PREFIX "names."
/* In the runtime folder from the very start, while the state file comes once the node is ready. */
#define RUNTIME_LOCK_FILE "bindermeshd.lock"
/* Also there, if the node has aliases: a line NAME:CONTEXT for each. */
#define RUNTIME_ALIASES_FILE "aliases"

typedef enum Helper {
    HELPER_BROKER,
    HELPER_SERVICEMANAGER,
    HELPER_HANDLE_STORE,
    HELPER_BRIDGE,
    HELPER_PRELOAD,
    HELPER_AGENT,
    HELPER_COUNT,
} Helper;

/* Its file's name. */
const char *paths_helper_name(Helper helper);

/* All return 0 or a negative errno. */

int paths_join(char out[PATH_MAX], const char *folder, const char *name);

/* Where this user's node lives by default: the system folder for root, else a private one. */
int paths_default_runtime_dir(char out[PATH_MAX]);

/* The folder outlasts its node. One that cannot be looked into counts as having one. */
bool paths_has_node(const char *runtime_dir);

/* Where a program looks: the variable, else this user's node if it has one, else the system's. */
int paths_find_runtime_dir(char out[PATH_MAX]);

/* A file of the runtime folder. Here and below, NULL stands for paths_find_runtime_dir's. */
int paths_in_runtime_dir(char out[PATH_MAX], const char *runtime_dir, const char *name);

/* The kernel's device of the node in that folder. False if the node is not on that driver. */
bool paths_read_kernel_device(char *out, size_t room, const char *runtime_dir);

/* Looks beside the running program, then where it was installed, even if that has been moved. */
int paths_find_helper(char out[PATH_MAX], Helper helper);
