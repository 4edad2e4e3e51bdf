/*
 * Reads and closes a client's socket without ever closing one of the client's files, which could
 * block (see closer.h). A read closes the files that it has no room for, so every read peeks first,
 * and goes ahead only if the broker then has its own copy of whatever file comes with the bytes.
 */
#pragma once

#include "driver/broker/quota.h"

/*
 * Reads bytes and at most one descriptor, which is for client_file_close; else `*fd` is -1.
 * Returns the size, -EMFILE if a descriptor finds no room, or -EBADMSG if there are several.
 */
ssize_t client_socket_receive(User *user, int socket, void *bytes, size_t size, int *fd);

/*
 * Takes the descriptor that a request has announced, and tells whom the kernel has marked as its
 * sender. `*fd` is -1 if it found no room. Returns 0 or -EBADMSG.
 */
int client_socket_take_file(User *user, Link *link, int *fd, struct ucred *stamp);

/* Takes doorbells off the socket when enough have gathered. */
void client_socket_drain(Link *link);

/*
 * Stops receiving, and throws away what is queued. A client could otherwise queue its own end
 * there, and keep the connection open after all its processes have ended.
 */
void client_socket_stop_reading(User *user, int socket);

/* These do nothing for -1, and leave -1. `user` is NULL if there was no memory for one. */
void client_socket_close(User *user, int *socket);
void client_file_close(User *user, int *fd);
