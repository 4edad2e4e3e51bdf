/*
 * Starting child processes. Each leads a process group of its own, gets only the descriptors meant
 * for it, and dies with its parent. Functions return the pid or a negative errno; a child that
 * cannot execute its program logs why and exits with status 127.
 *
 * Daemons give up root by themselves: after an exec, their new user could trace them for a moment
 * and take the token.
 */
#pragma once

#include "base/paths.h"
#include "config/handoff.h"

/* The broker finds the listening socket and the token at descriptors of their own. */
pid_t spawn_broker(int listen_fd, const uint8_t token[BRIDGE_TOKEN_SIZE], const Account *account);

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
    int output_fd;
} ServiceLaunch;

pid_t spawn_service(const ServiceLaunch *launch);
