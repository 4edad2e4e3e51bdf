/* Which file descriptors can cross to another host, and as what. */
#pragma once

#include "bridge/parcel.h"

/*
 * Attaches a duplicate of `fd` as a stream, or the file's content as a copy, to a parcel that owns
 * its bytes. Gives NULL, or why the descriptor cannot cross.
 */
const char *descriptor_attach(Parcel *parcel, int fd);

/* A read-only, sealed file with this content and offset, or -1. */
int descriptor_of_copy(const uint8_t *bytes, size_t size, uint64_t position);
