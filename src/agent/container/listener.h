/*
 * The socket at a container's `listenerPath`. An OCI runtime connects to it for each process that
 * it starts in a container, and sends the seccomp listener with the container's state in JSON. Each
 * gets an agent of its own, for the node that `listenerMetadata` names.
 *
 * Each user has one such socket, for all nodes, in a folder that nobody else can enter. It is apart
 * from the nodes, so that an agent has the rights of the container's owner and outlives any node.
 * Functions return 0 or a negative errno, and have logged it.
 */
#pragma once

#include <limits.h>

#define LISTENER_SOCKET "listener"

/* Starts it unless it runs, and gives its folder. */
int listener_ensure(char folder[PATH_MAX]);
/* The containers that are running keep their agents. */
int listener_stop(void);

/* The listening process. */
int listener_run(int socket);
