/* The agent's life: it answers one listener until no process is left behind that filter. */
#pragma once

#include <stdbool.h>

/*
 * A process asks whether an agent serves it with BINDER_VERSION on this descriptor, which no file
 * has. Without an agent it gets EBADF, and EPERM from one that may not reach its memory and files.
 */
enum {
    SERVER_PROBE_FD = -0xb1d
};

/* Returns 0 or a negative errno. The workers run on, so the caller must end with _exit. */
int server_run(int listener, const char *runtime_dir, bool is_granted);

/*
 * Ends this process, and has a child run the agent's `command` on `fd`. Returns in that child if it
 * cannot.
 */
void server_exec_detached(const char *command, int fd);
