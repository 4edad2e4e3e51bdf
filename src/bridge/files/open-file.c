#include "bridge/files/open-file.h"
#include "base/macros.h"
#include "base/procfs.h"
#include <fcntl.h>
#include <linux/kcmp.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/vfs.h>

#ifndef F_DUPFD_QUERY
#define F_DUPFD_QUERY 1027
#endif

bool open_file_is_same(int a, int b) {
    const int answer = fcntl(a, F_DUPFD_QUERY, b);
    return answer >= 0 ? answer == 1 : syscall(SYS_kcmp, getpid(), getpid(), KCMP_FILE, a, b) == 0;
}

bool open_file_has_name(int fd, const char *prefix) {
    char name[64] = "";
    return readlink(procfs_fd_path(fd).text, name, sizeof name - 1) > 0 &&
           strncmp(name, prefix, strlen(prefix)) == 0;
}

bool open_file_has_storage(int fd) {
    struct statfs system;
    return fstatfs(fd, &system) == 0 && (system.f_blocks > 0 || system.f_type == TMPFS_MAGIC);
}

DescriptorFlags open_file_get_flags(int fd) {
    const int flags = fcntl(fd, F_GETFL);
    return (flags & O_NONBLOCK ? DESCRIPTOR_NONBLOCK : 0) |
           (flags & O_APPEND ? DESCRIPTOR_APPEND : 0);
}

void open_file_set_flags(int fd, DescriptorFlags flags) {
    fcntl(fd, F_SETFL,
          (flags & DESCRIPTOR_NONBLOCK ? O_NONBLOCK : 0) |
              (flags & DESCRIPTOR_APPEND ? O_APPEND : 0));
}

int open_file_access(StreamMode mode) {
    return mode == STREAM_READABLE ? O_RDONLY : mode == STREAM_WRITABLE ? O_WRONLY : O_RDWR;
}

ssize_t open_file_read_at(int fd, uint8_t *bytes, size_t size, uint64_t position) {
    size_t done = 0;
    for (ssize_t n = 1; done < size && n > 0; done += (size_t)n)
        if ((n = pread(fd, bytes + done, size - done, (off_t)(position + done))) < 0)
            return -1;
    memset(bytes + done, 0, size - done);
    return (ssize_t)done;
}

bool open_file_write_at(int fd, const uint8_t *bytes, size_t size, int64_t position, int flags) {
    for (size_t done = 0; done < size;) {
        const struct iovec rest = {(void *)(uintptr_t)(bytes + done), size - done};
        const ssize_t n = pwritev2(fd, &rest, 1, position < 0 ? -1 : position + (off_t)done, flags);
        if (n <= 0)
            return false;
        done += (size_t)n;
    }
    return true;
}
