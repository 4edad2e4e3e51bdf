/* Unix sockets in a folder, and passing descriptors over them. Errors are negative errnos. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>
#include <sys/types.h>

enum {
    SOCKET_MAX_FDS = 253 /* the kernel's limit for one message */
};

/*
 * Both return a close-on-exec socket. `type` is as for socket(2). The folder's path may be longer
 * than a socket address. Listening replaces an old socket of that name.
 */
int socket_listen(const char *folder, const char *name, int type, mode_t mode);
int socket_connect(const char *folder, const char *name, int type);

/* Who connected, listened or made the pair. If that is not known, the pid is 0 and the ids -1. */
struct ucred socket_peer(int socket);
/* No two sockets ever have the same cookie. 0 for what is not a socket. */
uint64_t socket_cookie(int socket);

/* Sends at least one byte with up to SOCKET_MAX_FDS descriptors. Never raises SIGPIPE. */
ssize_t socket_send(int socket, const void *bytes, size_t size, const int *fds, size_t n_fds,
                    int flags);

/*
 * `*n_fds` is the room in `fds` going in and the count coming out. If some descriptor found no
 * room there or in the process, the message is consumed, none is kept, and the result is -EMFILE.
 */
ssize_t socket_receive(int socket, void *bytes, size_t size, int *fds, size_t *n_fds, int flags);
