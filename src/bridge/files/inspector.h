/*
 * The bridge gives up root, and then cannot look at other users' files and processes. So before
 * that it forks the inspector, which keeps the right to act as any user and answers two requests.
 * The inspector never has the node's key or a network connection, and it ends with the bridge.
 *
 * Each request has a socket and a process of its own, since a file system may hang. For the same
 * reason, requests are made from file workers.
 */
#pragma once

#include <stdbool.h>
#include <sys/stat.h>

typedef enum InspectorRequest {
    INSPECT_FILE = 1,
    INSPECT_EVENTFDS,
} InspectorRequest;

/* Runs in the inspector, and trusts nothing that it reads from the socket. */
typedef void InspectorHandler(int socket);

/* For a handler: from here on, files are opened with the rights of this file's owner. */
bool inspector_act_as_owner(const struct stat *status);

/* Call before any thread starts or any secret is read. It does nothing unless the user is root. */
void inspector_start(InspectorHandler *inspect_eventfds);

/* A stream socket to the request's handler, or -1 if there is no inspector. */
int inspector_connect(InspectorRequest request);
/* An open for reading of the ordinary file that `fd` has open for writing only; or -1. */
int inspector_open_for_reading(int fd);
