/* The status socket: a client writes "status", "watch" or "probe" as one line, and reads JSON. */
#pragma once

#include "bridge/mesh/mesh.h"
#include <sys/types.h>

typedef struct Status Status;

/* Lets the rest of the bridge add to a report for the user `asker`. */
typedef void StatusExtend(void *context, json_t *report, uid_t asker);

/* `listen_fd` is non-blocking, and stays the caller's. */
int status_new(Status **status, Loop *loop, Mesh *mesh, int listen_fd, StatusExtend *extend,
               void *context);
void status_free(Status *status);
