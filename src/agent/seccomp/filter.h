/* The seccomp filter that hands a process's system calls to an agent. */
#pragma once

/*
 * Filters this process and all that it starts. Returns the listener or a negative errno. Without
 * CAP_SYS_ADMIN the kernel demands no_new_privs, so that is set only if it must be.
 */
int filter_install(void);
