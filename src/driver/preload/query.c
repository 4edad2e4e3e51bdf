/* The functions that test or describe a file. For one of ours they ask about its stand-in. */
#include "driver/preload/real.h"

#include "base/macros.h"
#include "driver/preload/device.h"
#include <fcntl.h>
#include <limits.h>
#include <linux/magic.h>
#include <linux/major.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <sys/xattr.h>

char *__realpath_chk(const char *path, char *out, size_t room);
ssize_t __readlink_chk(const char *path, char *out, size_t size, size_t room);
ssize_t __readlinkat_chk(int at, const char *path, char *out, size_t size, size_t room);

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
/* The arguments with which each kind of function looks for its file. */
#define FOLLOW (AT_FDCWD, path, 0)
#define NO_FOLLOW (AT_FDCWD, path, AT_SYMLINK_NOFOLLOW)
#define BY_FLAGS (at, path, flags)

#define AS_IT_IS (void)0
#define AMEND_OWNER(mode_field, uid_field)                                                         \
    (name_is_added_device(name)                                                                    \
         ? (mode_field = (uint16_t)(S_IFCHR | name->mode), uid_field = name->owner)                \
         : 0)
#define AMEND_STAT                                                                                 \
    (AMEND_OWNER(out->st_mode, out->st_uid), out->st_ino = name_number(name),                      \
     out->st_rdev = S_ISCHR(out->st_mode) ? makedev(MISC_MAJOR, name_number(name)) : 0)
#define AMEND_STATX                                                                                \
    (AMEND_OWNER(out->stx_mode, out->stx_uid), out->stx_ino = name_number(name),                   \
     out->stx_rdev_major = S_ISCHR(out->stx_mode) ? MISC_MAJOR : 0,                                \
     out->stx_rdev_minor = S_ISCHR(out->stx_mode) ? name_number(name) : 0)
#define AMEND_STATFS (out->f_type = name_is_in_binderfs(name) ? BINDERFS_SUPER_MAGIC : out->f_type)

#define RETURN_FOR_NAME(Result, function, amend, arguments)                                        \
    path = name_stand_in(name);                                                                    \
    const Result result = REAL(function) arguments;                                                \
    if (result >= 0 && name->kind != NAME_KERNEL_DEVICE)                                           \
        amend;                                                                                     \
    return result

#define DEFINE_QUERY(Result, function, where, amend, parameters, arguments)                        \
    INTERPOSED Result function parameters {                                                        \
        const Name *name = name_find_at where;                                                     \
        const Result real = name ? -1 : REAL(function) arguments;                                  \
        if (real >= 0 || (!name && !(name = name_find_missing where)))                             \
            return real;                                                                           \
        RETURN_FOR_NAME(Result, function, amend, arguments);                                       \
    }

/* A function that follows links, and its form for a descriptor. */
#define DEFINE_QUERIES(Result, function, amend, parameters, arguments)                             \
    DEFINE_QUERY(Result, function, FOLLOW, amend, (const char *path, SPREAD parameters),           \
                 (path, SPREAD arguments))                                                         \
    INTERPOSED Result f##function(int fd, SPREAD parameters) {                                     \
        const Name *name = device_check(fd);                                                       \
        if (!name)                                                                                 \
            return REAL(f##function)(fd, SPREAD arguments);                                        \
        name = name_refresh(name);                                                                 \
        const char *path;                                                                          \
        RETURN_FOR_NAME(Result, function, amend, (path, SPREAD arguments));                        \
    }

/* clang-format off */
DEFINE_QUERY(int, access, FOLLOW, AS_IT_IS, (const char *path, int mode), (path, mode))
DEFINE_QUERY(int, eaccess, FOLLOW, AS_IT_IS, (const char *path, int mode), (path, mode))
DEFINE_QUERY(int, euidaccess, FOLLOW, AS_IT_IS, (const char *path, int mode), (path, mode))
DEFINE_QUERY(int, faccessat, BY_FLAGS, AS_IT_IS, (int at, const char *path, int mode, int flags),
             (at, path, mode, flags))

DEFINE_QUERIES(int, stat, AMEND_STAT, (struct stat *out), (out))
DEFINE_QUERIES(int, stat64, AMEND_STAT, (struct stat64 *out), (out))
DEFINE_QUERY(int, lstat, NO_FOLLOW, AMEND_STAT, (const char *path, struct stat *out), (path, out))
DEFINE_QUERY(int, lstat64, NO_FOLLOW, AMEND_STAT, (const char *path, struct stat64 *out),
             (path, out))
DEFINE_QUERY(int, fstatat, BY_FLAGS, AMEND_STAT,
             (int at, const char *path, struct stat *out, int flags), (at, path, out, flags))
DEFINE_QUERY(int, fstatat64, BY_FLAGS, AMEND_STAT,
             (int at, const char *path, struct stat64 *out, int flags), (at, path, out, flags))
DEFINE_QUERY(int, statx, BY_FLAGS, AMEND_STATX,
             (int at, const char *path, int flags, unsigned mask, struct statx *out),
             (at, path, flags, mask, out))

DEFINE_QUERIES(int, statfs, AMEND_STATFS, (struct statfs *out), (out))
DEFINE_QUERIES(int, statfs64, AMEND_STATFS, (struct statfs64 *out), (out))
DEFINE_QUERIES(int, statvfs, AS_IT_IS, (struct statvfs *out), (out))
DEFINE_QUERIES(int, statvfs64, AS_IT_IS, (struct statvfs64 *out), (out))
DEFINE_QUERIES(long, pathconf, AS_IT_IS, (int what), (what))
ALIAS(__statfs, statfs);

DEFINE_QUERIES(ssize_t, getxattr, AS_IT_IS, (const char *key, void *out, size_t room),
               (key, out, room))
DEFINE_QUERIES(ssize_t, listxattr, AS_IT_IS, (char *out, size_t room), (out, room))
DEFINE_QUERY(ssize_t, lgetxattr, NO_FOLLOW, AS_IT_IS,
             (const char *path, const char *key, void *out, size_t room), (path, key, out, room))
DEFINE_QUERY(ssize_t, llistxattr, NO_FOLLOW, AS_IT_IS, (const char *path, char *out, size_t room),
             (path, out, room))
/* clang-format on */

/* Programs that were built before glibc 2.33 call these, and say which struct they mean. */
#define DEFINE_OLD_STAT(function, find, call, parameters, arguments)                               \
    int function(int version, SPREAD parameters);                                                  \
    INTERPOSED int function(int version, SPREAD parameters) {                                      \
        return find ? call arguments : REAL(function)(version, SPREAD arguments);                  \
    }
#define DEFINE_OLD_STATS(size)                                                                     \
    DEFINE_OLD_STAT(__xstat##size, name_search FOLLOW, stat##size,                                 \
                    (const char *path, struct stat##size *out), (path, out))                       \
    DEFINE_OLD_STAT(__lxstat##size, name_search NO_FOLLOW, lstat##size,                            \
                    (const char *path, struct stat##size *out), (path, out))                       \
    DEFINE_OLD_STAT(__fxstat##size, device_check(fd), fstat##size,                                 \
                    (int fd, struct stat##size *out), (fd, out))                                   \
    DEFINE_OLD_STAT(__fxstatat##size, name_search BY_FLAGS, fstatat##size,                         \
                    (int at, const char *path, struct stat##size *out, int flags),                 \
                    (at, path, out, flags))

/* Machines that glibc has learnt of since then never had them. */
#if defined(__x86_64__) || defined(__i386__) || defined(__aarch64__) || defined(__arm__) ||        \
    defined(__powerpc__) || defined(__s390__)
DEFINE_OLD_STATS()
DEFINE_OLD_STATS(64)
#endif

INTERPOSED ssize_t readlinkat(int at, const char *path, char *out, size_t room) {
    const Name *name = name_find_link(path);
    if (name && room > 0) {
        const size_t size = MIN(strlen(name->path), room);
        memcpy(out, name->path, size);
        return (ssize_t)size;
    }
    name = name_find_at(at, path, AT_SYMLINK_NOFOLLOW);
    const ssize_t size = name ? -1 : REAL(readlinkat)(at, path, out, room);
    if (size >= 0 || (!name && !(name = name_find_missing(at, path, AT_SYMLINK_NOFOLLOW))))
        return size;
    return REAL(readlinkat)(at, name_stand_in(name), out, room);
}

INTERPOSED ssize_t readlink(const char *path, char *out, size_t room) {
    return readlinkat(AT_FDCWD, path, out, room);
}

INTERPOSED ssize_t __readlink_chk(const char *path, char *out, size_t size, size_t room) {
    return size > room ? REAL(__readlink_chk)(path, out, size, room) : readlink(path, out, size);
}

INTERPOSED ssize_t __readlinkat_chk(int at, const char *path, char *out, size_t size, size_t room) {
    return size > room ? REAL(__readlinkat_chk)(at, path, out, size, room)
                       : readlinkat(at, path, out, size);
}

INTERPOSED char *realpath(const char *path, char *out) {
    const Name *name = name_find(path);
    char *real = name ? NULL : REAL(realpath)(path, out);
    if (real || (!name && !(name = name_find_missing FOLLOW)))
        return real;
    if (name->kind == NAME_NOT_A_FOLDER || name->kind == NAME_KERNEL_DEVICE)
        return REAL(realpath)(name_stand_in(name), out);
    return out ? memcpy(out, name->path, strlen(name->path) + 1) : strdup(name->path);
}

INTERPOSED char *__realpath_chk(const char *path, char *out, size_t room) {
    return room < PATH_MAX ? REAL(__realpath_chk)(path, out, room) : realpath(path, out);
}

INTERPOSED char *canonicalize_file_name(const char *path) {
    return realpath(path, NULL);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
