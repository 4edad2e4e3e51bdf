/*
 * bindermeshd is two processes, so that either can clear up when the other is killed.
 *
 * The reaper is the one that the user started. It passes signals down and notices up, and ends as
 * the supervisor ends. The supervisor, its child, does the work. Each adopts the orphans below it,
 * so no descendant gets out of reach, not even by leaving its session.
 */
#pragma once

#include <sys/types.h>

/* Blocks the signals that both processes handle, and returns a signalfd for them or -errno. */
int reaper_catch_signals(void);

/*
 * Returns 0 in the supervisor, where `*link` is a socket that hangs up if the reaper dies. In the
 * reaper it returns 1 when all has ended, with `*status` the exit status. Otherwise -errno.
 */
int reaper_fork(int signal_fd, int *link, int *status);

/* Has the reaper pass on a message in systemd's notification protocol, if anyone listens. */
void reaper_notify(int link, const char *message);

/* Kills every descendant of the supervisor, and reaps those that die soon. */
void reaper_sweep(void);
