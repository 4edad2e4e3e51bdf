/*
 * A FUSE file system with one file, in a mount name space of its own. It answers the thread that
 * started it and nobody else, so any other process that closes, reads or examines the file hangs.
 * A child forked while the file is open hangs too, when it closes its copy.
 */
#pragma once

#include <stdatomic.h>
#include <sys/types.h>

typedef struct StallingFs {
    pid_t server;
    char folder[32];
    _Atomic unsigned *unanswered; /* counts the requests for which somebody hangs */
} StallingFs;

/* Returns NULL, or why this machine cannot do it, which is a reason to skip the test. */
const char *stalling_fs_start(StallingFs *fs);
/* Opens the file for reading and writing. Returns a descriptor, or -1 with errno. */
int stalling_fs_open(const StallingFs *fs);
/* Lets all who hang go on, with an error. It does nothing to a StallingFs of all zeros. */
void stalling_fs_stop(StallingFs *fs);
