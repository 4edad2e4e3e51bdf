/*
 * Starting child processes. Each leads a process group of its own, gets only the descriptors meant
 * for it, and dies with its parent. Functions return the pid or a negative errno; a child that
 * cannot execute its program logs why and exits with status 127.
 *
 * Daemons give up root by themselves: after an exec, their new user could trace them for a moment
 * and take the token.
 */
#pragma once

#include "config/handoff.h"
#include "node/children/programs.h"

enum {
    EXIT_CANNOT_RUN = 127,
    ENDING_SIZE = 128,
};

/* Returns 0 in a child that has not closed its descriptors yet. */
pid_t spawn_fork(void);

typedef struct BrokerLaunch {
    int listen_fd;
    const uint8_t *token;
    Account account;
    int predecessor_fd; /* the succession socket of the broker to take over from, or -1 */
} BrokerLaunch;

/* Gives our end of its succession socket; see broker/daemon/succession.h. */
pid_t spawn_broker(const BrokerLaunch *launch, int *succession);

/* Hands over the settings, and gives our end of the socket in `*control`. `status_fd` may be -1. */
pid_t spawn_daemon(Helper helper, const HandoffFacts *facts, const Settings *settings,
                   int status_fd, int *control);

typedef struct ServiceLaunch {
    const Strings *command;
    const Strings *environment;
    Account account;
    const char *directory; /* NULL: that of `conf_path` */
    const char *conf_path;
    const char *runtime_dir;
    bool preload;
    AttachMode attach;
    int output_fd;
} ServiceLaunch;

pid_t spawn_service(const ServiceLaunch *launch);

/* Words such as "exited with status 1". Returns `text`. */
const char *spawn_describe_ending(char text[ENDING_SIZE], int wait_status);
