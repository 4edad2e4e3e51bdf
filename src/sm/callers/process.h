/* What /proc tells about a caller. The daemon links process.c; tests link their own functions. */
#pragma once

#include "base/buffer.h"
#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum {
    LABEL_SIZE = 256
};

typedef struct Ancestry {
    uint64_t start_time; /* with the pid, it names one process; 0 if it is hidden */
    pid_t parent;
    bool is_zombie;
} Ancestry;

/* -ESRCH: the process has gone. */
int process_read_ancestry(pid_t pid, Ancestry *ancestry);
/* Appends its real and supplementary gid_t. -ESRCH: no such process has that euid. */
int process_read_groups(pid_t pid, uid_t uid, Buffer *groups);
/* -ESRCH likewise. -ENODATA: it has no label. */
int process_read_label(pid_t pid, uid_t uid, char label[LABEL_SIZE]);
