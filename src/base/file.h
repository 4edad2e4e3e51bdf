/* Whole files. Functions return 0 or a negative errno. */
#pragma once

#include "base/buffer.h"
#include <sys/types.h>

typedef enum FileMode {
    FILE_NEW,     /* -EEXIST if the name is taken */
    FILE_REPLACE, /* readers see the old file or the new one, never a part */
    FILE_REFRESH, /* the same, for a file that need not survive a power cut */
} FileMode;

/* Appends the file, and a NUL that `size` does not count. -EFBIG: it is longer than `limit`. */
int file_read(const char *path, size_t limit, Buffer *bytes);

/* The file appears complete or not at all, with exactly these permissions. */
int file_write(const char *path, const void *bytes, size_t size, mode_t permissions, FileMode mode);

/* Makes the folder, with mode 0755, and its parents. Returns how many it made, or -errno. */
int file_make_folders(const char *path);

int file_write_all(int fd, const void *bytes, size_t size);
