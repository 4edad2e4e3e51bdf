/*
 * Checking that a process which was root still is. It reports its own change of uid, but one that
 * gave up root and was then taken over would not. Where /proc does not show it, it must prove it.
 */
#pragma once

#include "driver/link/link.h"
#include <sys/socket.h>
#include <sys/types.h>

/* Its effective uid. -ESRCH: it has gone. -EACCES: /proc hides it, or is not of our name space. */
int identity_read_uid(pid_t pid, uid_t *uid);

/* Has the kernel stamp a carrier with our present uid. A record must announce it. */
int identity_send_proof(Link *link);
/* The same with a new socket pair, for an agent's REQUEST_IDENTITY. Its link has no table. */
int identity_send_own_pair(const Link *link);
/* The stamp on the next byte of the socket, which stays there. The uid is -1 if there is no byte.
 */
struct ucred identity_next_byte_sender(int socket);
/* 0 if it is root's, -EPERM if not, -EBADMSG if there is none. `root` is its uid here. */
int identity_take_proof(Link *link, uid_t root);
