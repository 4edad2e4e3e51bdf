/* A blocking byte stream, for the baselines in stream.c. unix.c and tls.c each provide one. */
#pragma once

#include "worker.h"

typedef struct Stream Stream;

/* Returns the listening socket. */
int stream_listen(const Order *order, Outcome *outcome);
Stream *stream_new_accepted(int fd);
Stream *stream_new_dialled(const Order *order);
void stream_free(Stream *stream);

/* Reads at least one byte, or returns 0 at the end. */
size_t stream_read(Stream *stream, void *bytes, size_t size);
/* Writes all the bytes, with one call. */
void stream_write(Stream *stream, const void *bytes, size_t size);
