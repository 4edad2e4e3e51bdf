/*
 * All that the servicemanager's logic asks of the world: the driver, bindermeshd and /proc. The
 * daemon defines these functions in server.c and process.c; tests link their own.
 */
#pragma once

#include "client/format/flat.h"

typedef struct Host Host;
typedef struct Ref Ref;

enum {
    LABEL_SIZE = 256
};

typedef struct Lineage {
    uint64_t start_time; /* with the pid, it names one process; 0 if it is hidden */
    pid_t parent;
} Lineage;

/* Keeps a handle of the request being served, and calls ref_mark_dead when its object dies. */
bm_object *host_hold(Host *host, uint32_t handle, Ref *ref);
void host_release(bm_object *object, Ref *ref);

/* A oneway call. It takes what `request` holds and leaves it empty. */
int host_send(Host *host, bm_object *object, uint32_t code, FlatWriter *request);
/* As BINDER_GET_NODE_INFO_FOR_REF counts, or a status. Our driver asks the object's owner. */
int host_strong_count(bm_object *object);
/* The same without asking the owner, so it may leave out the calls that are queued there. */
int host_count_holders(bm_object *object);

void host_start_service(Host *host, const char *name);

/* -ESRCH: the process has gone. */
int host_read_lineage(pid_t pid, Lineage *lineage);
/* Appends its real and supplementary gid_t. -ESRCH: no such process has that euid. */
int host_read_groups(pid_t pid, uid_t uid, Buffer *groups);
/* -ESRCH likewise. -ENODATA: it has no label. */
int host_read_label(pid_t pid, uid_t uid, char label[LABEL_SIZE]);
