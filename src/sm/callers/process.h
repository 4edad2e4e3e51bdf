/* What /proc tells about a caller. The daemon links process.c; tests link their own functions. */
#pragma once

#include "base/buffer.h"
#include <errno.h>
#include <stdint.h>
#include <sys/types.h>

enum {
    LABEL_SIZE = 256
};

typedef struct Lineage {
    uint64_t start_time; /* with the pid, it names one process; 0 if it is hidden */
    pid_t parent;
} Lineage;

/* -ESRCH: the process has gone. */
int host_read_lineage(pid_t pid, Lineage *lineage);
/* Appends its real and supplementary gid_t. -ESRCH: no such process has that euid. */
int host_read_groups(pid_t pid, uid_t uid, Buffer *groups);
/* -ESRCH likewise. -ENODATA: it has no label. */
int host_read_label(pid_t pid, uid_t uid, char label[LABEL_SIZE]);
