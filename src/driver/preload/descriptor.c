/* The functions that take a descriptor: ioctl, and those that copy or close one. */
#include "driver/preload/real.h"

#include "base/macros.h"
#include "driver/abi.h"
#include "driver/binderfs/file.h"
#include "driver/endpoint/memory/address-probe.h"
#include "driver/preload/device.h"
#include <fcntl.h>
#include <limits.h>
#include <mqueue.h>
#include <pty.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <utmp.h>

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

static int add_device(struct binderfs_device *device) {
    return probe_writable((uintptr_t)device, sizeof *device) ? binderfs_add_device(NULL, device)
                                                             : -EFAULT;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
INTERPOSED int ioctl(int fd, unsigned long wide_request, ...) {
    va_list rest;
    va_start(rest, wide_request);
    void *argument = va_arg(rest, void *);
    va_end(rest);

    /* The kernel reads 32 bits, and some programs pass the request through an int. */
    const uint32_t request = (uint32_t)wide_request;
    const Name *name = LIKELY(request == BINDER_WRITE_READ) ? NULL : device_check(fd);
    Device *device = device_get(fd);
    if (!device) {
        if (name && name->kind == NAME_CONTROL && !is_for_any_file(request))
            return libc_result(request == BINDER_CTL_ADD ? add_device(argument) : -EINVAL);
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
    if ((command != F_GETFL && command != F_SETFL) || result < 0 || !device_check(fd))
        return result;
    Device *device = device_get(fd);
    if (!device)
        return result;
    if (command == F_SETFL)
        note_flags(device, fd);
    else
        result = (result & ~O_ACCMODE) | device->access_mode;
    device_put(device);
    return result;
}

/* The signal is our mark, and the device would never send it. */
static bool is_about_mark(int fd, int command) {
    return (command == F_GETSIG || command == F_SETSIG) && device_check(fd);
}

#define DEFINE_FCNTL(function)                                                                     \
    INTERPOSED int function(int fd, int command, ...) {                                            \
        va_list rest;                                                                              \
        va_start(rest, command);                                                                   \
        void *argument = va_arg(rest, void *);                                                     \
        va_end(rest);                                                                              \
        if (is_about_mark(fd, command))                                                            \
            return 0;                                                                              \
        return after_fcntl(fd, command, REAL(function)(fd, command, argument));                    \
    }

DEFINE_FCNTL(fcntl)
DEFINE_FCNTL(fcntl64)

INTERPOSED int dup(int fd) {
    return duplicated(fd, REAL(dup)(fd));
}

INTERPOSED int dup2(int fd, int copy) {
    device_replacing(fd, copy);
    return duplicated(fd, REAL(dup2)(fd, copy));
}

INTERPOSED int dup3(int fd, int copy, int flags) {
    device_replacing(fd, copy);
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

/* It closes any descriptor, be it a queue or not. */
INTERPOSED int mq_close(mqd_t fd) {
    device_closing((unsigned)fd, (unsigned)fd);
    return REAL(mq_close)(fd);
}

#if __GLIBC_PREREQ(2, 36)
int pidfd_getfd(int process, int fd, unsigned flags);

INTERPOSED int pidfd_getfd(int process, int fd, unsigned flags) {
    return (int)syscall(SYS_pidfd_getfd, process, fd, flags);
}
#endif

/* These put other files in the place of the three standard descriptors. */
#define DEFINE_REDIRECTION(function, parameters, arguments)                                        \
    INTERPOSED int function parameters {                                                           \
        const int result = REAL(function) arguments;                                               \
        for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)                                     \
            device_check(fd);                                                                      \
        return result;                                                                             \
    }

/* clang-format off */
DEFINE_REDIRECTION(daemon, (int keeps_folder, int keeps_files), (keeps_folder, keeps_files))
DEFINE_REDIRECTION(login_tty, (int terminal), (terminal))
DEFINE_REDIRECTION(forkpty,
                   (int *master, char *name, const struct termios *mode, const struct winsize *size),
                   (master, name, mode, size))
/* clang-format on */

ALIAS(__close, close);
ALIAS(__dup2, dup2);
ALIAS(__fcntl, fcntl);
#if __TIMESIZE == 32
ALIAS(__fcntl_time64, fcntl64);
ALIAS(__ioctl_time64, ioctl);
#endif
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
