#include "bridge/descriptors.h"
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

static const char too_large[] = "a file is too large to be copied to another host";

static const char *attach_stream(Parcel *parcel, int fd, int access) {
    const int duplicate = attachments_have_room() ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;
    if (duplicate < 0)
        return "the bridge has no descriptor to spare";
    Attachment *attachment = parcel_add_attachment(parcel, ATTACHMENT_STREAM);
    attachment_set_fd(attachment, duplicate);
    attachment->mode = access == O_RDONLY   ? STREAM_READABLE
                       : access == O_WRONLY ? STREAM_WRITABLE
                                            : STREAM_DUPLEX;
    return NULL;
}

/* Reads to the end and not to the stated size, which is 0 for the files of /proc. */
static const char *attach_copy(Parcel *parcel, int fd, off_t stated_size) {
    const size_t start = parcel->size;
    const size_t limit = MAX_PARCEL_SIZE - start;
    if ((uint64_t)stated_size > limit)
        return too_large;
    size_t size = 0;
    for (ssize_t n = 1; n > 0; size += (size_t)n) {
        if (size > limit)
            return too_large;
        const size_t room = MAX(size < (size_t)stated_size ? (size_t)stated_size - size : 0, 65536);
        parcel->bytes = parcel->owned = memory_resize(parcel->owned, start + size + room);
        n = TEMP_FAILURE_RETRY(pread(fd, parcel->owned + start + size, room, (off_t)size));
        if (n < 0)
            return "a file could not be read";
    }
    parcel->size = start + ALIGN_UP(size, 8);
    memset(parcel->owned + start + size, 0, parcel->size - start - size);
    Attachment *attachment = parcel_add_attachment(parcel, ATTACHMENT_FILE);
    const off_t position = lseek(fd, 0, SEEK_CUR);
    attachment->size = size;
    attachment->position = position > 0 ? (uint64_t)position : 0;
    return NULL;
}

static const char *attach_file(Parcel *parcel, int fd, int access, off_t size) {
    if (access == O_WRONLY)
        return attach_stream(parcel, fd, access);
    const int seals = fcntl(fd, F_GET_SEALS);
    if (access == O_RDONLY || (seals > 0 && (seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE))))
        return attach_copy(parcel, fd, size);
    return "a file that is open for both reading and writing cannot cross to another host";
}

static int socket_option(int fd, int name) {
    int value;
    socklen_t size = sizeof value;
    return getsockopt(fd, SOL_SOCKET, name, &value, &size) == 0 ? value : -1;
}

const char *descriptor_attach(Parcel *parcel, int fd) {
    struct stat status;
    const int flags = fcntl(fd, F_GETFL);
    if (flags < 0 || (flags & O_PATH) || fstat(fd, &status) < 0)
        return "a descriptor that is open for neither reading nor writing cannot cross";
    const int access = flags & O_ACCMODE;
    if (S_ISREG(status.st_mode))
        return attach_file(parcel, fd, access, status.st_size);
    const bool is_stream =
        (S_ISFIFO(status.st_mode) && access != O_RDWR) ||
        (S_ISSOCK(status.st_mode) && socket_option(fd, SO_TYPE) == SOCK_STREAM &&
         socket_option(fd, SO_ACCEPTCONN) == 0) ||
        (S_ISCHR(status.st_mode) && (status.st_rdev == makedev(1, 3) || isatty(fd)));
    if (is_stream)
        return attach_stream(parcel, fd, access);
    return "only pipes, stream sockets, terminals, /dev/null and files can cross to another host";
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
