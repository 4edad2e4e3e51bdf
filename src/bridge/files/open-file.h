/* Questions about the open file behind a descriptor, and reading and writing all of a range. */
#pragma once

#include "bridge/shared/messages.h"
#include <stdbool.h>
#include <sys/types.h>

/* Whether one is a duplicate of the other. False if the kernel will not say. */
bool open_file_is_same(int a, int b);
/* Whether the name that /proc gives it starts so. */
bool open_file_has_name(int fd, const char *prefix);
/* False in /proc and /sys, where a write is a command and a read may take something away. */
bool open_file_has_storage(int fd);

/* Those that cross. */
DescriptorFlags open_file_get_flags(int fd);
void open_file_set_flags(int fd, DescriptorFlags flags);
/* O_RDONLY, O_WRONLY or O_RDWR. */
int open_file_access(StreamMode mode);

/* Gives how many bytes the file had there, and zeroes the rest; or -1. */
ssize_t open_file_read_at(int fd, uint8_t *bytes, size_t size, uint64_t position);
/* `flags` are pwritev2's. A position of -1 stands for the file offset. */
bool open_file_write_at(int fd, const uint8_t *bytes, size_t size, int64_t position, int flags);
