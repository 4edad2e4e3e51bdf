/* mmap of the device, and the changes to other memory that make a checked pointer stale. */
#include "driver/preload/real.h"

#include "driver/endpoint/memory/address-probe.h"
#include "driver/preload/device.h"
#include "driver/preload/mapping.h"
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

/* ThreadSanitizer maps memory before it can run instrumented code. */
#define CALLED_EARLY __attribute__((no_sanitize("thread")))

static void *map_device(Device *device, void *hint, size_t size, int protection, int flags) {
    const void *address = NULL;
    int r;
    if (device->access_mode == O_WRONLY)
        r = -EACCES;
    else if (device->inherited)
        r = -EINVAL;
    else if (protection & PROT_WRITE)
        r = -EPERM;
    else
        r = endpoint_map_at(device->endpoint, size, hint, flags, &address);
    if (r == 0) {
        atomic_store(&device->map_address, (uintptr_t)address); /* and keeps our use of it */
        return (void *)address;
    }
    device_put(device);
    errno = -r;
    return MAP_FAILED;
}

static void unmapping(const void *start, size_t size) {
    probe_forget();
    Device *device;
    while ((device = device_take_mapped((uintptr_t)start, size))) {
        endpoint_forget_map(device->endpoint);
        device_put(device);
    }
}

void mapping_removing(const void *start, size_t size) {
    if ((uintptr_t)start % (uintptr_t)getpagesize() == 0)
        unmapping(start, size);
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
#define DEFINE_MMAP(function, Offset)                                                              \
    INTERPOSED CALLED_EARLY void *function(void *hint, size_t size, int protection, int flags,     \
                                           int fd, Offset offset) {                                \
        if (flags & MAP_FIXED)                                                                     \
            unmapping(hint, size);                                                                 \
        else if (!(protection & PROT_WRITE))                                                       \
            probe_forget();                                                                        \
        Device *device = flags & MAP_ANONYMOUS || !device_check(fd) ? NULL : device_get(fd);       \
        if (device)                                                                                \
            return map_device(device, hint, size, protection, flags);                              \
        return REAL(function)(hint, size, protection, flags, fd, offset);                          \
    }

DEFINE_MMAP(mmap, off_t)
DEFINE_MMAP(mmap64, off64_t)

INTERPOSED int munmap(void *start, size_t size) {
    mapping_removing(start, size);
    return REAL(munmap)(start, size);
}

INTERPOSED int mprotect(void *start, size_t size, int protection) {
    const int r = REAL(mprotect)(start, size, protection);
    probe_forget();
    return r;
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
