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
/* The same for a path that starts at an open folder. */
int file_read_at(int folder, const char *path, size_t limit, Buffer *bytes);

/* One read, as suits /proc, without malloc. Always ends `text` with a NUL, and gives its length. */
ssize_t file_read_head(const char *path, char *text, size_t room);

/* The file appears complete or not at all, with exactly these permissions. */
int file_write(const char *path, const void *bytes, size_t size, mode_t permissions, FileMode mode);

/* Makes the folder, with mode 0755, and its parents. Returns how many it made, or -errno. */
int file_make_folders(const char *path);

int file_write_all(int fd, const void *bytes, size_t size);
