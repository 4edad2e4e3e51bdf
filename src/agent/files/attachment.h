/* The node that an agent's processes are attached to. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

/*
 * A container is granted the node by the agent's user. Any other process reaches it with its own
 * rights. One of the agent's user may name another in its environment, as under the preload
 * library.
 */
void attachment_init(const char *runtime_dir, bool is_granted);

bool attachment_is_granted(void);
const char *attachment_runtime_dir(char out[PATH_MAX], pid_t tid);
