#include "bridge/files/file-copy.h"
#include "base/fd.h"
#include "base/macros.h"
#include "bridge/files/descriptor-kind.h"
#include <sys/mman.h>

int file_copy_open(const uint8_t *bytes, size_t size, uint64_t position) {
    AUTO_CLOSE int fd = memfd_create(COPY_NAME, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd < 0 || write(fd, bytes, size) != (ssize_t)size ||
        fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_GROW | F_SEAL_SHRINK | F_SEAL_SEAL) < 0)
        return -1;
    /* Older kernels refuse to map a sealed file as shared unless it is open for reading alone. */
    const int read_only = fd_reopen(fd, O_RDONLY);
    if (read_only >= 0) {
        fd_close(&fd);
        fd = read_only;
    }
    return lseek(fd, (off_t)MIN(position, INT64_MAX), SEEK_SET) < 0 ? -1 : fd_take(&fd);
}
