/*
 * Closes callers' descriptors on other threads. A close waits for as long as the file's FUSE server
 * or a lingering socket likes, and handle 0 must not.
 */
#pragma once

#include "client/ipc/internal.h"

/* Takes over all the descriptors of a request that has been received. */
void fd_closer_take_all(bm_parcel *request);
