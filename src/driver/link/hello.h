/*
 * The client's side of the first exchange with the broker.
 * A `runtime_dir` of NULL is looked up.
 */
#pragma once

#include "driver/link/control.h"
#include <stddef.h>

/* No device has it. An open names it to a new broker if its added device ended with the old one. */
#define CONTEXT_ENDED ((ContextId)UINT32_MAX)

/* Connects, says `hello`, and awaits a Welcome with `count` descriptors. The socket, or -errno. */
int hello_exchange(const char *runtime_dir, Hello hello, Welcome *welcome, int *fds, size_t count);

/* A whole HELLO_DEVICE. Returns 0 or a negative errno. */
int hello_ask_about_device(const char *runtime_dir, DeviceAction action,
                           const DeviceRequest *request, Welcome *welcome);

/*
 * The halves of hello_exchange. The first also sends `presence_fd`, unless that is negative. On a
 * non-blocking socket the second gives -EAGAIN until the Welcome has come.
 */
int hello_send(int socket, Hello hello, int presence_fd);
int hello_receive(int socket, Welcome *welcome, int *fds, size_t count);
