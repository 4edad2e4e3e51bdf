/* The functions that take a descriptor: ioctl, and those that copy, close or describe one. */
#include "driver/preload/real.h"

#include "base/macros.h"
#include "driver/preload/device.h"
#include <fcntl.h>
#include <limits.h>
#include <linux/android/binderfs.h>
#include <stdarg.h>
#include <sys/stat.h>

static void note_flags(const Device *device, int fd) {
    if (!device->inherited)
        endpoint_set_nonblock(device->endpoint, REAL(fcntl)(fd, F_GETFL) & O_NONBLOCK);
}

static bool is_for_any_file(uint32_t request) {
    return request == FIONBIO || request == FIOCLEX || request == FIONCLEX;
}

static int inherited_ioctl(uint32_t request, struct binder_version *version) {
    if (request != BINDER_VERSION || !version)
        return -EINVAL;
    version->protocol_version = BINDER_CURRENT_PROTOCOL_VERSION;
    return 0;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
INTERPOSED int ioctl(int fd, unsigned long wide_request, ...) {
    va_list rest;
    va_start(rest, wide_request);
    void *argument = va_arg(rest, void *);
    va_end(rest);

    /* The kernel reads 32 bits, and some programs pass the request through an int. */
    const uint32_t request = (uint32_t)wide_request;
    Device *device = device_get(fd);
    if (!device) {
        if (device_is_control(fd) && !is_for_any_file(request))
            return libc_result(request == BINDER_CTL_ADD ? -ENOSPC : -EINVAL);
        return REAL(ioctl)(fd, wide_request, argument);
    }

    const int saved_errno = errno;
    int r;
    if (UNLIKELY(is_for_any_file(request))) {
        r = REAL(ioctl)(fd, wide_request, argument) < 0 ? -errno : 0;
        note_flags(device, fd);
    } else if (UNLIKELY(device->inherited)) {
        r = inherited_ioctl(request, argument);
    } else {
        r = endpoint_ioctl(device->endpoint, request, argument);
    }
    device_put(device);
    errno = saved_errno;
    return libc_result(r);
}

static int duplicated(int original, int copy) {
    if (copy >= 0)
        device_duplicated(original, copy);
    return copy;
}

static int after_fcntl(int fd, int command, int result) {
    if (command == F_DUPFD || command == F_DUPFD_CLOEXEC)
        return duplicated(fd, result);
    Device *device = command == F_SETFL && result == 0 ? device_get(fd) : NULL;
    if (device) {
        note_flags(device, fd);
        device_put(device);
    }
    return result;
}

#define DEFINE_FCNTL(function)                                                                     \
    INTERPOSED int function(int fd, int command, ...) {                                            \
        va_list rest;                                                                              \
        va_start(rest, command);                                                                   \
        void *argument = va_arg(rest, void *);                                                     \
        va_end(rest);                                                                              \
        return after_fcntl(fd, command, REAL(function)(fd, command, argument));                    \
    }

DEFINE_FCNTL(fcntl)
DEFINE_FCNTL(fcntl64)

INTERPOSED int dup(int fd) {
    return duplicated(fd, REAL(dup)(fd));
}

INTERPOSED int dup2(int fd, int copy) {
    return duplicated(fd, REAL(dup2)(fd, copy));
}

INTERPOSED int dup3(int fd, int copy, int flags) {
    return duplicated(fd, REAL(dup3)(fd, copy, flags));
}

INTERPOSED int close(int fd) {
    device_closing((unsigned)fd, (unsigned)fd);
    return REAL(close)(fd);
}

INTERPOSED int close_range(unsigned first, unsigned last, int flags) {
    if (!(flags & CLOSE_RANGE_CLOEXEC))
        device_closing(first, last);
    return REAL(close_range)(first, last, flags);
}

INTERPOSED void closefrom(int first) {
    device_closing((unsigned)MAX(first, 0), UINT_MAX);
    REAL(closefrom)(first);
}

static bool is_device(int fd) {
    Device *device = device_get(fd);
    if (device)
        device_put(device);
    return device != NULL;
}

INTERPOSED int fstat(int fd, struct stat *out) {
    return is_device(fd) ? stat("/dev/binder", out) : REAL(fstat)(fd, out);
}

INTERPOSED int fstat64(int fd, struct stat64 *out) {
    return is_device(fd) ? stat64("/dev/binder", out) : REAL(fstat64)(fd, out);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
