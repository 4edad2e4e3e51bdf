#include "base/file.h"
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

enum {
    READ_SIZE = 8192
};

int file_read(const char *path, size_t limit, Buffer *bytes) {
    return file_read_at(AT_FDCWD, path, limit, bytes);
}

int file_read_at(int folder, const char *path, size_t limit, Buffer *bytes) {
    /* Opening must not wait for a FIFO's writer, but reading must wait for its data. */
    AUTO_CLOSE int fd = openat(folder, path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    if (fd < 0 || fcntl(fd, F_SETFL, 0) < 0)
        return -errno;
    for (size_t total = 0; total <= limit;) {
        if (buffer_reserve(bytes, READ_SIZE) < 0)
            return -ENOMEM;
        uint8_t *end = bytes->data + bytes->size;
        const ssize_t got = TEMP_FAILURE_RETRY(read(fd, end, bytes->capacity - bytes->size));
        if (got <= 0) {
            *end = '\0';
            return got < 0 ? -errno : 0;
        }
        bytes->size += (size_t)got;
        total += (size_t)got;
    }
    return -EFBIG;
}

ssize_t file_read_head(const char *path, char *text, size_t room) {
    AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
    const ssize_t size = fd < 0 ? -1 : read(fd, text, room - 1);
    text[MAX(size, 0)] = '\0';
    return size < 0 ? -errno : size;
}

int file_write_all(int fd, const void *bytes, size_t size) {
    for (size_t done = 0; done < size;) {
        const ssize_t wrote =
            TEMP_FAILURE_RETRY(write(fd, (const uint8_t *)bytes + done, size - done));
        if (wrote < 0)
            return -errno;
        done += (size_t)wrote;
    }
    return 0;
}

static int fill(int fd, const void *bytes, size_t size, mode_t permissions, FileMode mode) {
    const int r = file_write_all(fd, bytes, size);
    if (r < 0)
        return r;
    return fchmod(fd, permissions) < 0 || (mode != FILE_REFRESH && fsync(fd) < 0) ? -errno : 0;
}

static int publish(const char *draft, const char *path, FileMode mode) {
    if (renameat2(AT_FDCWD, draft, AT_FDCWD, path, mode == FILE_NEW ? RENAME_NOREPLACE : 0) == 0)
        return 0;
    /* Some file systems know no such flag. */
    if (errno != EINVAL || mode != FILE_NEW || link(draft, path) < 0)
        return -errno;
    unlink(draft);
    return 0;
}

int file_write(const char *path, const void *bytes, size_t size, mode_t permissions,
               FileMode mode) {
    const char *slash = strrchr(path, '/');
    char draft[PATH_MAX];
    if (snprintf(draft, sizeof draft, "%.*s.draft-XXXXXX", slash ? (int)(slash + 1 - path) : 0,
                 path) >= (int)sizeof draft)
        return -ENAMETOOLONG;
    AUTO_CLOSE int fd = mkostemp(draft, O_CLOEXEC);
    if (fd < 0)
        return -errno;
    const int r = fill(fd, bytes, size, permissions, mode) ?: publish(draft, path, mode);
    if (r < 0)
        unlink(draft);
    return r;
}

int file_make_folders(const char *path) {
    char part[PATH_MAX];
    const size_t length = strlen(path);
    if (length >= sizeof part)
        return -ENAMETOOLONG;
    int made = 0;
    for (size_t end = 1; end <= length; end++) {
        if (path[end - 1] == '/' || (path[end] != '/' && path[end] != '\0'))
            continue;
        *(char *)mempcpy(part, path, end) = '\0';
        const mode_t mask = umask(0);
        const int r = mkdir(part, 0755) < 0 ? -errno : 0;
        umask(mask);
        if (r < 0 && r != -EEXIST)
            return r;
        made += r == 0;
    }
    return length ? made : -ENOENT;
}
