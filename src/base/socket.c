#include "base/socket.h"
#include "base/macros.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/un.h>

typedef union Control {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(SOCKET_MAX_FDS * sizeof(int))];
} Control;

/* A long folder is reached through `*folder_fd`, which must stay open while the address is used. */
static int address_init(struct sockaddr_un *address, int *folder_fd, const char *folder,
                        const char *name) {
    const int room = sizeof address->sun_path;
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (snprintf(address->sun_path, room, "%s/%s", folder, name) < room)
        return 0;
    *folder_fd = open(folder, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (*folder_fd < 0)
        return -errno;
    if (snprintf(address->sun_path, room, "/proc/thread-self/fd/%d/%s", *folder_fd, name) < room)
        return 0;
    return -ENAMETOOLONG;
}

int socket_listen(const char *folder, const char *name, int type, mode_t mode) {
    struct sockaddr_un address;
    AUTO_CLOSE int folder_fd = -1;
    const int r = address_init(&address, &folder_fd, folder, name);
    if (r < 0)
        return r;
    AUTO_CLOSE int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    unlink(address.sun_path);
    if (bind(fd, (const struct sockaddr *)&address, sizeof address) < 0 ||
        chmod(address.sun_path, mode) < 0 || listen(fd, SOMAXCONN) < 0)
        return -errno;
    return fd_take(&fd);
}

int socket_connect(const char *folder, const char *name, int type) {
    AUTO_CLOSE int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    struct sockaddr_un address;
    AUTO_CLOSE int folder_fd = -1;
    const int r = address_init(&address, &folder_fd, folder, name);
    if (r < 0)
        return r;
    if (TEMP_FAILURE_RETRY(connect(fd, (const struct sockaddr *)&address, sizeof address)) < 0)
        return -errno;
    return fd_take(&fd);
}

struct ucred socket_peer(int socket) {
    struct ucred peer = {.uid = (uid_t)-1, .gid = (gid_t)-1};
    getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer});
    return peer;
}

uint64_t socket_cookie(int socket) {
    uint64_t cookie = 0;
    getsockopt(socket, SOL_SOCKET, SO_COOKIE, &cookie, &(socklen_t){sizeof cookie});
    return cookie;
}

ssize_t socket_send(int socket, const void *bytes, size_t size, const int *fds, size_t n_fds,
                    int flags) {
    Control control;
    struct iovec part = {.iov_base = (void *)bytes, .iov_len = size};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1};
    if (n_fds > SOCKET_MAX_FDS)
        return -EINVAL;
    if (n_fds > 0) {
        message.msg_control = &control;
        message.msg_controllen = CMSG_SPACE(n_fds * sizeof(int));
        memset(&control, 0, message.msg_controllen);
        control.header.cmsg_level = SOL_SOCKET;
        control.header.cmsg_type = SCM_RIGHTS;
        control.header.cmsg_len = CMSG_LEN(n_fds * sizeof(int));
        memcpy(CMSG_DATA(&control.header), fds, n_fds * sizeof(int));
    }
    const ssize_t sent = TEMP_FAILURE_RETRY(sendmsg(socket, &message, flags | MSG_NOSIGNAL));
    return sent < 0 ? -errno : sent;
}

ssize_t socket_receive(int socket, void *bytes, size_t size, int *fds, size_t *n_fds, int flags) {
    Control control;
    const size_t room = MIN(*n_fds, SOCKET_MAX_FDS);
    struct iovec part = {.iov_base = bytes, .iov_len = size};
    struct msghdr message = {
        .msg_iov = &part,
        .msg_iovlen = 1,
        .msg_control = &control,
        .msg_controllen = CMSG_LEN(room * sizeof(int)),
    };
    *n_fds = 0;
    const ssize_t got = TEMP_FAILURE_RETRY(recvmsg(socket, &message, flags | MSG_CMSG_CLOEXEC));
    if (got < 0)
        return -errno;

    const struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    if (header && header->cmsg_level == SOL_SOCKET && header->cmsg_type == SCM_RIGHTS) {
        *n_fds = (header->cmsg_len - CMSG_LEN(0)) / sizeof(int);
        memcpy(fds, CMSG_DATA(header), *n_fds * sizeof(int));
    }
    if (message.msg_flags & MSG_CTRUNC) {
        while (*n_fds > 0)
            close(fds[--*n_fds]);
        return -EMFILE;
    }
    return got;
}
