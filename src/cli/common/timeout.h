/* These keep a command from waiting for ever on a stuck daemon or service. */
#pragma once

#include "base/clock.h"
#include "base/macros.h"
#include <pthread.h>
#include <stdbool.h>

/* How long a daemon may take over a question that it can answer at once. */
#define DAEMON_TIMEOUT (5 * NS_PER_SECOND)
#define NO_DEADLINE UINT64_MAX

/* Unless it is disarmed or armed again within `ns`, ends the program with this error. */
void watchdog_arm(uint64_t ns, const char *format, ...) PRINTF_LIKE(2, 3);
void watchdog_disarm(void);

/* Awaits a thread until a time of clock_now. False: it runs on, and keeps what it was given. */
bool thread_join_by(pthread_t thread, uint64_t deadline);

void sleep_until(uint64_t deadline);
