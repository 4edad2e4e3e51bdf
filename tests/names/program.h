/* What the two programs of cluster-wide.sh share. Each says what it sees, a line at a time. */
#pragma once

#include "client/ipc/internal.h"
#include "client/ipc/object.h"
#include <signal.h>
#include <stdio.h>
#include <string.h>

#define REQUIRE(condition) require(condition, #condition)

static inline void require(bool holds, const char *condition) {
    if (!holds) {
        printf("failed: %s: %s\n", condition, bm_last_error());
        _exit(1);
    }
}

static inline bm_connection *program_start(bm_domain domain) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    setvbuf(stdout, NULL, _IOLBF, 0);
    bm_connection *connection = NULL;
    REQUIRE(bm_connect_to(&connection, NULL, domain) == 0);
    return connection;
}

/* Until the test sends SIGUSR1. */
static inline void program_pause(void) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    while (sigwaitinfo(&signals, NULL) < 0)
        continue;
}
