/*
 * syscall(). A call that concerns a file of ours goes to the function of the same name, and any
 * other to the kernel as it is.
 */
#include "driver/preload/real.h"

#include "base/macros.h"
#include "driver/abi.h"
#include "driver/preload/device.h"
#include "driver/preload/mapping.h"
#include <fcntl.h>
#include <linux/openat2.h>
#include <poll.h>
#include <stdarg.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <sys/xattr.h>

enum {
    ARGUMENTS = 6
};

#define INT(index) ((int)arguments[index])
#define SIZE(index) ((size_t)arguments[index])
#define POINTER(index) ((void *)arguments[index])

static long pass_on(long number, const long *arguments) {
    return REAL(syscall)(number, arguments[0], arguments[1], arguments[2], arguments[3],
                         arguments[4], arguments[5]);
}

static long open_by_how(const long *arguments) {
    const struct open_how *how = POINTER(2);
    /* The other ways of resolving confine the path to a folder, which only the kernel can judge. */
    const uint64_t harmless = RESOLVE_NO_SYMLINKS | RESOLVE_NO_MAGICLINKS;
    const Name *name = name_search(INT(0), POINTER(1), 0);
    if (!name || !how || SIZE(3) < sizeof *how || (how->resolve & ~harmless))
        return pass_on(SYS_openat2, arguments);
    if (how->resolve || (how->flags & O_NOFOLLOW))
        name = name_search(INT(0), POINTER(1), AT_SYMLINK_NOFOLLOW);
    return name ? libc_result(name_open(name, (int)how->flags)) : pass_on(SYS_openat2, arguments);
}

/* Unlike device_check it makes no system call. */
static bool is_device(int fd) {
    Device *device = device_get(fd);
    if (device)
        device_put(device);
    return device != NULL;
}

static long duplicate(long number, const long *arguments) {
    if (number != SYS_dup)
        device_replacing(INT(0), INT(1));
    const long copy = pass_on(number, arguments);
    if (copy >= 0)
        device_duplicated(INT(0), (int)copy);
    return copy;
}

static long take_descriptor(const long *arguments) {
    const long copy = pass_on(SYS_pidfd_getfd, arguments);
    if (copy >= 0)
        device_recognise((int)copy);
    return copy;
}

static bool polls_device(const struct pollfd *fds, size_t count) {
    for (size_t i = 0; i < count && fds; i++)
        if (is_device(fds[i].fd))
            return true;
    return false;
}

/* The devices then answer a wait that we do not see, for the process as a whole. */
static long wait_unseen(long number, const long *arguments) {
    for (Device *device = device_next(NULL); device; device = device_next(device))
        if (!device->inherited && device->pid == getpid())
            endpoint_fd(device->endpoint);
    return pass_on(number, arguments);
}

#define ROUTE(number, condition, call)                                                             \
    case SYS_##number:                                                                             \
        return (condition) ? (long)(call) : pass_on(SYS_##number, arguments)
#define BY_FD(number, call) ROUTE(number, device_check(INT(0)), call)
#define BY_PATH(number, call) ROUTE(number, name_search(AT_FDCWD, POINTER(0), 0), call)
#define BY_PATH_AT(number, flags, call) ROUTE(number, name_search(INT(0), POINTER(1), flags), call)

// NOLINTNEXTLINE(readability-function-cognitive-complexity,readability-function-size): it is a
// table
static long route(long number, const long *arguments) {
    switch (number) {
        BY_PATH_AT(openat, 0, openat(INT(0), POINTER(1), INT(2), INT(3)));
        BY_PATH_AT(faccessat, 0, faccessat(INT(0), POINTER(1), INT(2), 0));
        BY_PATH_AT(faccessat2, INT(3), faccessat(INT(0), POINTER(1), INT(2), INT(3)));
        BY_PATH_AT(statx, INT(2), statx(INT(0), POINTER(1), INT(2), (unsigned)INT(3), POINTER(4)));
        BY_PATH_AT(readlinkat, 0, readlinkat(INT(0), POINTER(1), POINTER(2), SIZE(3)));
        BY_PATH(getxattr, getxattr(POINTER(0), POINTER(1), POINTER(2), SIZE(3)));
        BY_PATH(lgetxattr, lgetxattr(POINTER(0), POINTER(1), POINTER(2), SIZE(3)));
        BY_PATH(listxattr, listxattr(POINTER(0), POINTER(1), SIZE(2)));
        BY_PATH(llistxattr, llistxattr(POINTER(0), POINTER(1), SIZE(2)));
        BY_FD(fcntl, fcntl(INT(0), INT(1), POINTER(2)));
        ROUTE(ioctl, is_device(INT(0)) || device_check(INT(0)), ioctl(INT(0), SIZE(1), POINTER(2)));
        ROUTE(epoll_ctl, device_check(INT(2)), epoll_ctl(INT(0), INT(1), INT(2), POINTER(3)));
        ROUTE(ppoll, polls_device(POINTER(0), SIZE(1)),
              ppoll(POINTER(0), SIZE(1), POINTER(2), POINTER(3)));
#ifdef SYS_open /* newer machines have only the forms with a folder */
        BY_PATH(open, open(POINTER(0), INT(1), INT(2)));
        BY_PATH(creat, creat(POINTER(0), (mode_t)INT(1)));
        BY_PATH(access, access(POINTER(0), INT(1)));
        BY_PATH(readlink, readlink(POINTER(0), POINTER(1), SIZE(2)));
        ROUTE(poll, polls_device(POINTER(0), SIZE(1)), poll(POINTER(0), SIZE(1), INT(2)));
    case SYS_dup2:
        return duplicate(number, arguments);
#endif
#if defined(__x86_64__) || defined(__aarch64__) /* where the kernel's structs are the library's */
        BY_PATH_AT(newfstatat, INT(3), fstatat(INT(0), POINTER(1), POINTER(2), INT(3)));
        BY_FD(fstat, fstat(INT(0), POINTER(1)));
        BY_PATH(statfs, statfs(POINTER(0), POINTER(1)));
        BY_FD(fstatfs, fstatfs(INT(0), POINTER(1)));
        ROUTE(mmap, !(INT(3) & MAP_ANONYMOUS) && device_check(INT(4)),
              mmap(POINTER(0), SIZE(1), INT(2), INT(3), INT(4), arguments[5]));
#endif
#ifdef __x86_64__
        BY_PATH(stat, stat(POINTER(0), POINTER(1)));
        BY_PATH(lstat, lstat(POINTER(0), POINTER(1)));
    case SYS_select:
#endif
    case SYS_pselect6:
        return wait_unseen(number, arguments);
    case SYS_openat2:
        return open_by_how(arguments);
    case SYS_pidfd_getfd:
        return take_descriptor(arguments);
    case SYS_dup:
    case SYS_dup3:
        return duplicate(number, arguments);
    case SYS_close:
        device_closing((unsigned)INT(0), (unsigned)INT(0));
        return pass_on(number, arguments);
    case SYS_close_range:
        if (!(INT(2) & CLOSE_RANGE_CLOEXEC))
            device_closing((unsigned)INT(0), (unsigned)INT(1));
        return pass_on(number, arguments);
    case SYS_munmap:
        mapping_removing(POINTER(0), SIZE(1));
        return pass_on(number, arguments);
    default:
        return pass_on(number, arguments);
    }
}

/* Like the C library's, it reads six arguments however many were passed. */
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
INTERPOSED __attribute__((no_sanitize("address"))) long syscall(long number, ...) {
    long arguments[ARGUMENTS];
    va_list rest;
    va_start(rest, number);
    for (size_t i = 0; i < ARGUMENTS; i++)
        arguments[i] = va_arg(rest, long);
    va_end(rest);
    return route(number, arguments);
}
