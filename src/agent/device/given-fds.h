/*
 * The descriptors that an intercepted process receives in calls.
 *
 * Those of an array are closed with their buffer, but nothing lets one process close another's. So
 * the agent replaces each by an empty placeholder, which releases the file, and gives the number to
 * the next descriptor that arrives.
 */
#pragma once

#include "agent/device/program-thread.h"

/* Returns the number that the file has in the process, or a negative errno. */
int given_fds_add(ProgramThread *thread, int fd);
/* It takes effect at once if a thread of the process is waiting, else at given_fds_catch_up. */
void given_fds_close(OpenDevice *device, int number);
void given_fds_catch_up(ProgramThread *thread);
