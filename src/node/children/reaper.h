/*
 * bindermeshd is two processes, so that either can clear up when the other is killed.
 *
 * The reaper is the one that the user started. It passes signals down and notices up, and ends as
 * the supervisor ends. The supervisor, its child, does the work. Each adopts the orphans below it,
 * so no descendant gets out of reach, not even by leaving its session.
 */
#pragma once

#include "base/buffer.h"
#include <sys/types.h>

/* Blocks the signals that both processes handle, and returns a signalfd for them or -errno. */
int reaper_catch_signals(void);

typedef struct Reaper {
    pid_t supervisor;
    int link;
    /* Pids. A shell that became bindermeshd by exec may have left children, such as a logger. */
    Buffer spared;
} Reaper;

/*
 * Returns 0 in the supervisor, where `*link` is a socket that hangs up if the reaper dies. Returns
 * 1 in the reaper, or else -errno.
 */
int reaper_fork(Reaper *reaper, int *link);
void reaper_deinit(Reaper *reaper);
/* Sets up again what a supervisor loses by an exec. */
void reaper_resume_supervisor(void);

/*
 * Returns the exit status when all has ended. It returns early, with `*program` not negative, when
 * the supervisor has called reaper_replace.
 */
int reaper_wait(const Reaper *reaper, int signal_fd, int *program);
/* Asks the reaper to execute that file. */
void reaper_replace(int link, int program);

/* Has the reaper pass on a message in systemd's notification protocol, if anyone listens. */
void reaper_notify(int link, const char *message);

/* Kills every descendant of the supervisor, and reaps those that die soon. */
void reaper_sweep(void);
