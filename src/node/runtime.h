/* The runtime folder: made safe, locked for one node, and emptied afterwards. */
#pragma once

#include "driver/abi.h"
#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

typedef struct Runtime {
    char path[PATH_MAX];
    int lock_fd;
    int made; /* how many folders, counted from the end of the path, are ours to remove */
} Runtime;

/*
 * `path` is absolute, or NULL for this user's default. The folder becomes the current one, so that
 * nobody can swap it by renaming one above. On failure it has logged why.
 */
int runtime_open(Runtime *runtime, const char *path);

/*
 * Removes what a node puts there, but for the names of programs that live on. Once a node has been
 * ready the folder stays, since containers may have it mounted. Harmless if done twice.
 */
void runtime_close(Runtime *runtime);

/* Returns a listening socket with these permissions, or logs why not. */
int runtime_listen(const char *name, mode_t mode);

/* Returns the journal of that context's servicemanager, which is made if it is not there. */
int runtime_open_journal(Domain domain);
