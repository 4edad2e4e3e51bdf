#include "bridge/parcels/descriptors.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#ifndef F_SEAL_FUTURE_WRITE
#define F_SEAL_FUTURE_WRITE 0x0010
#endif

static Attachment *attach_duplicate(Parcel *parcel, Peer *peer, int fd, AttachmentKind kind) {
    const int duplicate =
        parcel_charge_descriptor(parcel, peer) ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;
    if (duplicate < 0)
        return NULL;
    Attachment *attachment = parcel_add_attachment(parcel, kind);
    attachment->fd = duplicate;
    return attachment;
}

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

const char *descriptor_attach(Parcel *parcel, Peer *peer, int fd) {
    const int flags = fcntl(fd, F_GETFL);
    if (flags < 0 || (flags & O_PATH))
        return "a descriptor that is open for neither reading nor writing cannot cross";
    const int access = flags & O_ACCMODE;
    const struct statx status = file_cached_status(fd);
    const bool is_file = S_ISREG(status.stx_mode);
    const bool copies = is_file && is_copied(fd, access);
    if (!copies && !is_stream(fd, &status, access))
        return is_file ? "a file that is open for both reading and writing cannot cross to "
                         "another host"
                       : "only pipes, stream sockets, terminals, /dev/null and files can "
                         "cross to another host";
    Attachment *attachment =
        attach_duplicate(parcel, peer, fd, copies ? ATTACHMENT_FILE : ATTACHMENT_STREAM);
    if (!attachment)
        return "the bridge has no descriptor to spare";
    if (copies)
        parcel->n_unread++;
    else
        attachment->mode = access == O_RDONLY   ? STREAM_READABLE
                           : access == O_WRONLY ? STREAM_WRITABLE
                                                : STREAM_DUPLEX;
    return NULL;
}

static Attachment *first_unread(const Parcel *parcel) {
    Attachment *attachment = parcel->attachments + parcel->n_attachments;
    for (size_t left = parcel->n_unread; left > 0;)
        left -= (--attachment)->kind == ATTACHMENT_FILE;
    return attachment;
}

static void append_copy(Parcel *parcel, const FileJobResult *copy) {
    const size_t start = parcel->size;
    const size_t size = copy->bytes.size;
    parcel->size += ALIGN_UP(size, 8);
    parcel->bytes = parcel->owned = memory_resize(parcel->owned, parcel->size);
    memcpy(parcel->owned + start, copy->bytes.data, size);
    memset(parcel->owned + start + size, 0, parcel->size - start - size);
    Attachment *attachment = first_unread(parcel);
    attachment->size = size;
    attachment->position = copy->position;
    parcel->n_unread--;
}

const char *descriptors_copy_files(Parcel *parcel, Waiter *waiter) {
    FileJobResult copy;
    if (parcel->reading && file_job_finish(&parcel->reading, &copy)) {
        if (copy.error == 0)
            append_copy(parcel, &copy);
        buffer_deinit(&copy.bytes);
        if (copy.error < 0)
            return copy.error == -EFBIG ? "a file is too large to be copied to another host"
                                        : "a file could not be read";
    }
    if (!parcel->reading && parcel->n_unread > 0)
        parcel->reading = file_job_read(fd_take(&first_unread(parcel)->fd),
                                        MAX_PARCEL_SIZE - parcel->size, waiter);
    return NULL;
}

int descriptor_of_copy(const uint8_t *bytes, size_t size, uint64_t position) {
    AUTO_CLOSE int fd = memfd_create("bindermesh-copy", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd < 0 || write(fd, bytes, size) != (ssize_t)size ||
        fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_GROW | F_SEAL_SHRINK | F_SEAL_SEAL) < 0)
        return -1;
    /* Older kernels refuse to map a sealed file as shared unless it is open for reading alone. */
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    const int read_only = open(path, O_RDONLY | O_CLOEXEC);
    if (read_only >= 0) {
        fd_close(&fd);
        fd = read_only;
    }
    return lseek(fd, (off_t)MIN(position, INT64_MAX), SEEK_SET) < 0 ? -1 : fd_take(&fd);
}
