/*
 * Closes callers' descriptors in child processes. A close waits for as long as the file's FUSE
 * server or a lingering socket likes, and handle 0 must not.
 */
#pragma once

#include "client/ipc/internal.h"

/* Before any connection is made. Our driver then passes on all that it would close itself. */
void fd_closer_init(void);
/* Before the first call is served. It sees to replies, and to the kernel's driver. */
void fd_closer_attach(bm_connection *connection);

/* Takes over all the descriptors of a request that has been received. */
void fd_closer_take_all(bm_parcel *request);
