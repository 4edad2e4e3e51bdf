#include "bridge/files/descriptor-kind.h"
#include "bridge/blocking/file-worker.h"
#include "bridge/files/open-file.h"
#include <sys/socket.h>
#include <sys/sysmacros.h>

static int socket_option(int fd, int name) {
    int value;
    socklen_t size = sizeof value;
    return getsockopt(fd, SOL_SOCKET, name, &value, &size) == 0 ? value : -1;
}

static bool is_packet_socket(int fd) {
    const int type = socket_option(fd, SO_TYPE);
    struct sockaddr_storage address;
    socklen_t size = sizeof address;
    return (type == SOCK_SEQPACKET || type == SOCK_DGRAM) &&
           socket_option(fd, SO_DOMAIN) == AF_UNIX &&
           getpeername(fd, (struct sockaddr *)&address, &size) == 0;
}

static bool is_null(const struct statx *status) {
    return S_ISCHR(status->stx_mode) &&
           makedev(status->stx_rdev_major, status->stx_rdev_minor) == makedev(1, 3);
}

static bool is_byte_stream(int fd, const struct statx *status, StreamMode mode) {
    const mode_t type = status->stx_mode;
    return (S_ISFIFO(type) && mode != STREAM_DUPLEX) ||
           (S_ISSOCK(type) && socket_option(fd, SO_TYPE) == SOCK_STREAM &&
            socket_option(fd, SO_ACCEPTCONN) == 0) ||
           is_null(status) || (S_ISCHR(type) && isatty(fd));
}

static bool is_sealed(int fd) {
    const int seals = fcntl(fd, F_GET_SEALS);
    return seals > 0 && (seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE));
}

/* An empty memfd has no memory to share, and a copy stands for a file. */
static bool is_shared_memory(int fd) {
    struct stat status;
    if (fcntl(fd, F_GET_SEALS) < 0 || open_file_has_name(fd, "/memfd:" COPY_NAME))
        return false;
    if (open_file_has_name(fd, "/memfd:"))
        return fstat(fd, &status) < 0 || status.st_size > 0;
    return open_file_has_name(fd, "/dev/shm/");
}

static const char *classify_file(const Peer *peer, int fd, DescriptorKind *kind) {
    const bool has_mirrors = peer_can(peer, ABILITY_DESCRIPTORS);
    if (has_mirrors && (kind->mode & STREAM_WRITABLE) && file_is_known_as_fuse(fd))
        kind->flags |= DESCRIPTOR_FUSE;
    /* A stream keeps the order among all who append to a file. */
    if (kind->mode == STREAM_WRITABLE && (!has_mirrors || (kind->flags & DESCRIPTOR_APPEND)))
        return NULL;
    kind->form = has_mirrors ? FORM_MIRROR : FORM_COPY;
    if (kind->mode != STREAM_DUPLEX || is_sealed(fd))
        return NULL;
    if (is_shared_memory(fd))
        return "memory that both sides can write cannot cross to another host";
    return has_mirrors ? NULL : "the peer is too old to take a file for both reading and writing";
}

const char *descriptor_classify(const Peer *peer, int fd, DescriptorKind *kind) {
    const int flags = fcntl(fd, F_GETFL);
    const int access = flags & O_ACCMODE;
    if (flags < 0 || (flags & O_PATH) || access == O_ACCMODE)
        return "a descriptor that is open for neither reading nor writing cannot cross";
    const struct statx status = file_cached_status(fd);
    const bool is_able = peer_can(peer, ABILITY_DESCRIPTORS);
    *kind = (DescriptorKind){FORM_STREAM,
                             access == O_RDONLY   ? STREAM_READABLE
                             : access == O_WRONLY ? STREAM_WRITABLE
                                                  : STREAM_DUPLEX,
                             open_file_get_flags(fd)};
    if (is_byte_stream(fd, &status, kind->mode)) {
        kind->form = is_able && is_null(&status) ? FORM_NULL : FORM_STREAM;
        return NULL;
    }
    if (S_ISSOCK(status.stx_mode) && is_packet_socket(fd))
        kind->flags |= DESCRIPTOR_PACKETS;
    else if (open_file_has_name(fd, "anon_inode:[eventfd]"))
        kind->form = FORM_EVENTFD;
    else if (S_ISREG(status.stx_mode) && !open_file_has_name(fd, "anon_inode:"))
        return classify_file(peer, fd, kind);
    else
        return "only pipes, stream sockets, connected Unix sockets, terminals, eventfds, "
               "/dev/null and files can cross to another host";
    return is_able ? NULL : "the peer is too old to take eventfds and packet sockets";
}
