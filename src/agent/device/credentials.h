/*
 * Speaking to the broker as an intercepted process. The kernel vouches for the uid, since the agent
 * speaks under it. The pid is proved by an open of the process's memory, which only someone who
 * could make the process do anything can have. That open has Linux's access mode 3, which allows
 * neither reading nor writing, so the broker gains nothing by it. Errors are negative errnos.
 */
#pragma once

#include "agent/seccomp/notification.h"
#include "driver/link/control.h"
#include "driver/link/link.h"

typedef struct Credentials {
    pid_t pid;
    int folder; /* its own in /proc */
    int memory;
    bool is_granted; /* see OpenRequest */
} Credentials;

int credentials_init(Credentials *credentials, pid_t pid, bool is_granted);
void credentials_deinit(Credentials *credentials);

/* The effective uid, or `fallback` once the process has ended. */
uid_t credentials_uid(const Credentials *credentials, uid_t fallback);

/* A job may run in another process that shares our descriptors, so it must not allocate memory. */
typedef int UserJob(void *data);
/* Runs the job under the process's user. It may change the `size` bytes of `data`, and no others.
 */
int credentials_run(const Credentials *credentials, UserJob *job, void *data, size_t size);

/* For ProgramCalls. */
int credentials_connect(const Credentials *credentials, const char *runtime_dir, uid_t listener);
int credentials_prove_uid(const Credentials *credentials, Link *link);
