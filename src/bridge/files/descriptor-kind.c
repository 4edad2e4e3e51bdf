#include "bridge/files/descriptor-kind.h"
#include "bridge/blocking/file-worker.h"
#include <fcntl.h>
#include <sys/socket.h>
#include <sys/sysmacros.h>

#ifndef F_SEAL_FUTURE_WRITE
#define F_SEAL_FUTURE_WRITE 0x0010
#endif

static bool is_copied(int fd, int access) {
    if (access != O_RDWR)
        return access == O_RDONLY;
    const int seals = fcntl(fd, F_GET_SEALS);
    return seals > 0 && (seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE));
}

static int socket_option(int fd, int name) {
    int value;
    socklen_t size = sizeof value;
    return getsockopt(fd, SOL_SOCKET, name, &value, &size) == 0 ? value : -1;
}

static bool is_stream(int fd, const struct statx *status, int access) {
    const mode_t type = status->stx_mode;
    const dev_t device = makedev(status->stx_rdev_major, status->stx_rdev_minor);
    return (S_ISREG(type) && access == O_WRONLY) || (S_ISFIFO(type) && access != O_RDWR) ||
           (S_ISSOCK(type) && socket_option(fd, SO_TYPE) == SOCK_STREAM &&
            socket_option(fd, SO_ACCEPTCONN) == 0) ||
           (S_ISCHR(type) && (device == makedev(1, 3) || isatty(fd)));
}

const char *descriptor_classify(int fd, DescriptorKind *kind) {
    const int flags = fcntl(fd, F_GETFL);
    if (flags < 0 || (flags & O_PATH))
        return "a descriptor that is open for neither reading nor writing cannot cross";
    const int access = flags & O_ACCMODE;
    const struct statx status = file_cached_status(fd);
    const bool is_file = S_ISREG(status.stx_mode);
    kind->is_copied = is_file && is_copied(fd, access);
    kind->mode = access == O_RDONLY   ? STREAM_READABLE
                 : access == O_WRONLY ? STREAM_WRITABLE
                                      : STREAM_DUPLEX;
    if (kind->is_copied || is_stream(fd, &status, access))
        return NULL;
    return is_file ? "a file that is open for both reading and writing cannot cross to another host"
                   : "only pipes, stream sockets, terminals, /dev/null and files can cross to "
                     "another host";
}
