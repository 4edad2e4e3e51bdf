/* The functions that take a path. Only the paths in the table are ours. */
#include "driver/preload/real.h"

#include "base/macros.h"
#include "driver/preload/device.h"
#include <fcntl.h>
#include <linux/magic.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

typedef enum Kind {
    KIND_DEVICE,
    KIND_CONTROL,
    KIND_FEATURE,
    KIND_FOLDER,
} Kind;

typedef struct Name {
    const char *path;
    Kind kind;
    Domain domain;
} Name;

static const Name names[] = {
    {"/dev/binder", KIND_DEVICE, DOMAIN_BINDER},
    {"/dev/hwbinder", KIND_DEVICE, DOMAIN_HWBINDER},
    {"/dev/vndbinder", KIND_DEVICE, DOMAIN_VNDBINDER},
    {"/dev/binderfs/binder", KIND_DEVICE, DOMAIN_BINDER},
    {"/dev/binderfs/hwbinder", KIND_DEVICE, DOMAIN_HWBINDER},
    {"/dev/binderfs/vndbinder", KIND_DEVICE, DOMAIN_VNDBINDER},
    {"/dev/binderfs/binder-control", KIND_CONTROL, DOMAIN_COUNT},
    {"/dev/binderfs/features/oneway_spam_detection", KIND_FEATURE, DOMAIN_COUNT},
    {"/dev/binderfs/features/extended_error", KIND_FEATURE, DOMAIN_COUNT},
    {"/dev/binderfs/features/freeze_notification", KIND_FEATURE, DOMAIN_COUNT},
    {"/dev/binderfs/features", KIND_FOLDER, DOMAIN_COUNT},
    {"/dev/binderfs", KIND_FOLDER, DOMAIN_COUNT},
};

/* Fortified programs call these when they pass no mode. */
int __open_2(const char *path, int flags);
int __open64_2(const char *path, int flags);
int __openat_2(int folder, const char *path, int flags);
int __openat64_2(int folder, const char *path, int flags);

static const Name *find_name(const char *declared_path) {
    /* The C library declares these paths non-null, yet its functions give EFAULT for one. */
    const char *volatile unchecked = declared_path;
    const char *path = unchecked;
    if (!path || strncmp(path, "/dev/", strlen("/dev/")) != 0)
        return NULL;
    for (size_t i = 0; i < ARRAY_SIZE(names); i++)
        if (strcmp(path, names[i].path) == 0)
            return &names[i];
    return NULL;
}

/* A file that exists already and has the right type, to take a name's other properties from. */
static const char *stand_in(const Name *name) {
    static const char *const paths[] = {"/dev/null", "/dev/null", "/proc/version", "/dev"};
    return paths[name->kind];
}

static int open_feature(int flags) {
    if ((flags & O_ACCMODE) != O_RDONLY)
        return -EACCES;
    AUTO_CLOSE int fd =
        memfd_create("binder-feature", MFD_ALLOW_SEALING | (flags & O_CLOEXEC ? MFD_CLOEXEC : 0));
    if (fd < 0 || pwrite(fd, "1\n", 2, 0) < 0 ||
        fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_GROW | F_SEAL_SHRINK) < 0)
        return -errno;
    return fd_take(&fd);
}

static int open_control(int flags) {
    AUTO_CLOSE int fd = REAL(open)("/dev/null", flags);
    const int r = fd < 0 ? -errno : device_mark_control(fd);
    return r < 0 ? r : fd_take(&fd);
}

static int open_name(const Name *name, int flags) {
    if ((flags & O_CREAT) && (flags & O_EXCL))
        return libc_result(-EEXIST);
    if (name->kind == KIND_FOLDER)
        return libc_result(-EACCES);
    if (flags & O_DIRECTORY)
        return libc_result(-ENOTDIR);
    if (name->kind == KIND_FEATURE)
        return libc_result(open_feature(flags));
    if (name->kind == KIND_CONTROL)
        return libc_result(open_control(flags & ~O_CREAT));
    return libc_result(device_open(name->domain, flags));
}

static mode_t take_mode(int flags, va_list arguments) {
    return (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(arguments, mode_t) : 0;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
#define SPREAD(...) __VA_ARGS__

#define DEFINE_OPEN(function, parameters, arguments)                                               \
    INTERPOSED int function(SPREAD parameters, int flags, ...) {                                   \
        va_list rest;                                                                              \
        va_start(rest, flags);                                                                     \
        const mode_t mode = take_mode(flags, rest);                                                \
        va_end(rest);                                                                              \
        const Name *name = find_name(path);                                                        \
        return name ? open_name(name, flags) : REAL(function)(SPREAD arguments, flags, mode);      \
    }                                                                                              \
    INTERPOSED int __##function##_2(SPREAD parameters, int flags) {                                \
        const Name *name = find_name(path);                                                        \
        return name ? open_name(name, flags) : REAL(__##function##_2)(SPREAD arguments, flags);    \
    }

DEFINE_OPEN(open, (const char *path), (path))
DEFINE_OPEN(open64, (const char *path), (path))
DEFINE_OPEN(openat, (int folder, const char *path), (folder, path))
DEFINE_OPEN(openat64, (int folder, const char *path), (folder, path))

#define DEFINE_QUERY(function, parameters, arguments)                                              \
    INTERPOSED int function parameters {                                                           \
        const Name *name = find_name(path);                                                        \
        if (name)                                                                                  \
            path = stand_in(name);                                                                 \
        return REAL(function) arguments;                                                           \
    }

/* clang-format off */
DEFINE_QUERY(access, (const char *path, int mode), (path, mode))
DEFINE_QUERY(eaccess, (const char *path, int mode), (path, mode))
DEFINE_QUERY(faccessat, (int at, const char *path, int mode, int flags), (at, path, mode, flags))
DEFINE_QUERY(stat, (const char *path, struct stat *out), (path, out))
DEFINE_QUERY(stat64, (const char *path, struct stat64 *out), (path, out))
DEFINE_QUERY(lstat, (const char *path, struct stat *out), (path, out))
DEFINE_QUERY(lstat64, (const char *path, struct stat64 *out), (path, out))
DEFINE_QUERY(fstatat, (int at, const char *path, struct stat *out, int flags),
             (at, path, out, flags))
DEFINE_QUERY(fstatat64, (int at, const char *path, struct stat64 *out, int flags),
             (at, path, out, flags))
DEFINE_QUERY(statx, (int at, const char *path, int flags, unsigned mask, struct statx *out),
             (at, path, flags, mask, out))
/* clang-format on */

#define DEFINE_STATFS(function)                                                                    \
    INTERPOSED int function(const char *path, struct function *out) {                              \
        const Name *name = find_name(path);                                                        \
        const int r = REAL(function)(name ? "/dev" : path, out);                                   \
        if (r == 0 && name && strncmp(path, "/dev/binderfs", strlen("/dev/binderfs")) == 0)        \
            out->f_type = BINDERFS_SUPER_MAGIC;                                                    \
        return r;                                                                                  \
    }

DEFINE_STATFS(statfs)
DEFINE_STATFS(statfs64)

#define DEFINE_FOPEN(function)                                                                     \
    INTERPOSED FILE *function(const char *path, const char *mode) {                                \
        const Name *name = find_name(path);                                                        \
        if (!name || name->kind != KIND_FEATURE)                                                   \
            return REAL(function)(path, mode);                                                     \
        const int fd = open_name(name, mode[0] == 'r' ? O_RDONLY | O_CLOEXEC : O_WRONLY);          \
        return fd < 0 ? NULL : fdopen(fd, mode);                                                   \
    }

DEFINE_FOPEN(fopen)
DEFINE_FOPEN(fopen64)

INTERPOSED int unlink(const char *path) {
    return find_name(path) ? libc_result(-EPERM) : REAL(unlink)(path);
}

INTERPOSED int rename(const char *from, const char *to) {
    return find_name(from) || find_name(to) ? libc_result(-EPERM) : REAL(rename)(from, to);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
