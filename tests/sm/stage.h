/*
 * A real driver and a real servicemanager, with this process in bindermeshd's place. The driver is
 * a broker of its own, or the kernel's if $TEST_KERNEL is set.
 */
#pragma once

#include "client/ipc/internal.h"
#include "client/manager/private-protocol.h"
#include "config/handoff-wire.h"

typedef struct Daemon {
    pid_t pid;
    int fd;
} Daemon;

enum {
    STAGE_NODE_GID = 4242,
    STAGE_WAIT_MS = 60000,
};

extern const uint8_t stage_token[BRIDGE_TOKEN_SIZE];

/* For cmocka_run_group_tests. */
int stage_set_up(void **state);
int stage_tear_down(void **state);

bool stage_is_kernel(void);
/* For a last test. Returns the exit status, or 0 if there is no broker. */
int stage_stop_broker(void);
bm_connection *stage_connect(bm_domain domain);

/* Starts this program again. It is killed if this process ends first. */
pid_t stage_spawn_self(const char *role, const char *argument);
/* The exit status, or -1 after a signal. */
int stage_await_exit(pid_t pid);

/* The first report is left for daemon_report. */
Daemon daemon_start(const char *conf, Domain domain);
void daemon_reload(const Daemon *daemon, const char *conf);
HandoffReport daemon_report(const Daemon *daemon);
/* Sends SIGTERM, and returns as stage_await_exit does. */
int daemon_stop(Daemon *daemon);

/* Repeats a check until it holds. The test's alarm ends one that never does. */
#define AWAIT(condition)                                                                           \
    while (!(condition))                                                                           \
    usleep(2000)
