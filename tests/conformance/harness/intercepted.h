/* Where an agent differs from the preload library. docs/driver.md tells users of each. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Why the test of that name cannot pass when it is intercepted, or NULL. */
const char *intercepted_difference(const char *test);

/* For a thread that sleeps: false while that is only because its agent has yet to catch up. */
bool intercepted_thread_waits(pid_t pid, pid_t tid);
