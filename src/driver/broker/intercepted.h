/* An agent's connection, which stands for the process that it intercepts; see link/program.h. */
#pragma once

#include "driver/broker/proc.h"

/*
 * For HELLO_PROGRAM, whose descriptor is in `presence_fd`. That must be the process's memory, with
 * access mode 3: whoever may open it could make the process send anything anyway. The uid stays the
 * one that the kernel reported for the connection. Returns 0 or a negative errno.
 */
int intercepted_adopt(Proc *proc, pid_t pid);
