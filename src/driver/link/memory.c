#include "driver/link/memory.h"
#include "base/fd.h"
#include "base/macros.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

enum {
    FIXED_SIZE = F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL
};

static int create_unsealed(const char *name, size_t size) {
    AUTO_CLOSE int fd = memfd_create(name, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd < 0 || ftruncate(fd, (off_t)size) < 0)
        return -errno;
    return fd_take(&fd);
}

int memory_create(const char *name, size_t size) {
    AUTO_CLOSE int fd = create_unsealed(name, size);
    if (fd >= 0 && fcntl(fd, F_ADD_SEALS, FIXED_SIZE) < 0)
        return -errno;
    return fd_take(&fd);
}

int memory_create_owned(const char *name, size_t size, void **address) {
    AUTO_CLOSE int fd = create_unsealed(name, size);
    if (fd < 0)
        return fd;
    void *map = memory_map(fd, 0, size, PROT_READ | PROT_WRITE);
    if (!map)
        return -errno;
    if (fcntl(fd, F_ADD_SEALS, FIXED_SIZE | F_SEAL_FUTURE_WRITE) < 0) {
        const int error = errno;
        munmap(map, size);
        return -error;
    }
    *address = map;
    return fd_take(&fd);
}

int memory_create_inheritable(const char *name, size_t size, void **address, int *writable) {
    AUTO_CLOSE int fd = memory_create(name, size);
    if (fd < 0)
        return fd;
    AUTO_CLOSE int readable = fd_reopen(fd, O_RDONLY);
    *writable = -1;
    /* Without permissions, a reader cannot open it again for writing. */
    if (readable < 0 || fchmod(fd, 0) < 0)
        return memory_create_owned(name, size, address);
    *address = memory_map(fd, 0, size, PROT_READ | PROT_WRITE);
    if (!*address)
        return -errno;
    *writable = fd_take(&fd);
    return fd_take(&readable);
}

bool memory_is_safe(int fd, size_t size) {
    /* Seals first: only memfds have them, and a stranger's FUSE file could make fstat wait. */
    const int seals = fcntl(fd, F_GET_SEALS);
    struct statfs system;
    struct stat status;
    return seals >= 0 && (seals & FIXED_SIZE) == FIXED_SIZE &&
           (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDWR && fstatfs(fd, &system) == 0 &&
           system.f_type == TMPFS_MAGIC && fstat(fd, &status) == 0 &&
           (size_t)status.st_size == size;
}

void *memory_map(int fd, size_t offset, size_t size, int protection) {
    void *map = mmap(NULL, size, protection, MAP_SHARED | MAP_NORESERVE, fd, (off_t)offset);
    if (map == MAP_FAILED)
        return NULL;
    madvise(map, size, MADV_DONTFORK);
    madvise(map, size, MADV_DONTDUMP);
    return map;
}
