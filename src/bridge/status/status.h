/*
 * The status socket: a client writes "status", "watch" or "probe" as one line, and reads JSON. The
 * library writes "cause CODE", and reads text.
 */
#pragma once

#include "bridge/mesh/mesh.h"
#include <sys/types.h>

typedef struct Status Status;

/* What the rest of the bridge has to say. Either may be NULL. */
typedef struct StatusCallbacks {
    /* Adds to a report for the user `asker`. */
    void (*extend)(void *context, json_t *report, uid_t asker);
    /* Appends why a call of that process has failed, if it knows. */
    bool (*explain)(void *context, pid_t pid, uid_t uid, uint32_t code, Buffer *text);
    void *context;
} StatusCallbacks;

/* `listen_fd` is non-blocking, and stays the caller's. */
int status_new(Status **status, Loop *loop, Mesh *mesh, int listen_fd, StatusCallbacks callbacks);
void status_free(Status *status);
