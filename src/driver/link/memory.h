/* Sealed memfds: memory that another process can share but cannot pull away. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Returns a descriptor that nobody can resize or seal further, or a negative errno. */
int memory_create(const char *name, size_t size);

/* The same, but `*address` is the only mapping that will ever be able to write to it. */
int memory_create_owned(const char *name, size_t size, void **address);

/*
 * The same, but whoever is given `*writable` can write to it too. That takes /proc, and without it
 * `*writable` is -1.
 */
int memory_create_inheritable(const char *name, size_t size, void **address, int *writable);

/* Whether reading `size` bytes of a stranger's descriptor is sure not to fault or wait. */
bool memory_is_safe(int fd, size_t size);

/* A shared mapping that children and core dumps do not get, or NULL with errno set. */
void *memory_map(int fd, size_t offset, size_t size, int protection);
