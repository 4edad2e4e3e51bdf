/*
 * The functions that make, remove or alter a file. Ours cannot be changed, and a real file must
 * not appear under one of their names.
 */
#include "driver/preload/real.h"

#include "driver/preload/device.h"
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

static int refuse(const Name *name, int error) {
    return libc_result(name->kind == NAME_NOT_A_FOLDER ? -ENOTDIR : -error);
}

/* Scripts set the mode that the devices have anyway. */
static int keep_mode(const Name *name, mode_t mode) {
    struct stat64 status;
    if (REAL(stat64)(name_stand_in(name), &status) < 0)
        return -1;
    return (status.st_mode & ALLPERMS) == (mode & ALLPERMS) ? 0 : refuse(name, EPERM);
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
#define AT(folder, path) name_find_at(folder, path, AT_SYMLINK_NOFOLLOW)
#define HERE(path) AT(AT_FDCWD, path)
#define EXISTS refuse(name, EEXIST)
#define FIXED refuse(name, EPERM)

#define DEFINE_CHANGE(function, find, outcome, parameters, arguments)                              \
    INTERPOSED int function parameters {                                                           \
        const Name *name = find;                                                                   \
        return name ? outcome : REAL(function) arguments;                                          \
    }

/* clang-format off */
DEFINE_CHANGE(mkdir, HERE(path), EXISTS, (const char *path, mode_t mode), (path, mode))
DEFINE_CHANGE(mkdirat, AT(at, path), EXISTS, (int at, const char *path, mode_t mode),
              (at, path, mode))
DEFINE_CHANGE(mkfifo, HERE(path), EXISTS, (const char *path, mode_t mode), (path, mode))
DEFINE_CHANGE(mkfifoat, AT(at, path), EXISTS, (int at, const char *path, mode_t mode),
              (at, path, mode))
DEFINE_CHANGE(mknod, HERE(path), EXISTS, (const char *path, mode_t mode, dev_t number),
              (path, mode, number))
DEFINE_CHANGE(mknodat, AT(at, path), EXISTS, (int at, const char *path, mode_t mode, dev_t number),
              (at, path, mode, number))
DEFINE_CHANGE(symlink, HERE(to), EXISTS, (const char *from, const char *to), (from, to))
DEFINE_CHANGE(symlinkat, AT(at, to), EXISTS, (const char *from, int at, const char *to),
              (from, at, to))
DEFINE_CHANGE(link, HERE(to), EXISTS, (const char *from, const char *to), (from, to))
DEFINE_CHANGE(linkat, AT(at, to), EXISTS,
              (int from_at, const char *from, int at, const char *to, int flags),
              (from_at, from, at, to, flags))

DEFINE_CHANGE(unlink, HERE(path), FIXED, (const char *path), (path))
DEFINE_CHANGE(unlinkat, AT(at, path), FIXED, (int at, const char *path, int flags),
              (at, path, flags))
DEFINE_CHANGE(remove, HERE(path), FIXED, (const char *path), (path))
DEFINE_CHANGE(rename, HERE(from) ?: HERE(to), FIXED, (const char *from, const char *to), (from, to))
DEFINE_CHANGE(renameat, AT(from_at, from) ?: AT(at, to), FIXED,
              (int from_at, const char *from, int at, const char *to), (from_at, from, at, to))
DEFINE_CHANGE(renameat2, AT(from_at, from) ?: AT(at, to), FIXED,
              (int from_at, const char *from, int at, const char *to, unsigned flags),
              (from_at, from, at, to, flags))

DEFINE_CHANGE(chmod, name_find(path), keep_mode(name, mode), (const char *path, mode_t mode),
              (path, mode))
DEFINE_CHANGE(fchmod, device_check(fd), keep_mode(name, mode), (int fd, mode_t mode), (fd, mode))
DEFINE_CHANGE(fchmodat, name_find_at(at, path, flags), keep_mode(name, mode),
              (int at, const char *path, mode_t mode, int flags), (at, path, mode, flags))
DEFINE_CHANGE(chown, name_find(path), FIXED, (const char *path, uid_t uid, gid_t gid),
              (path, uid, gid))
DEFINE_CHANGE(lchown, HERE(path), FIXED, (const char *path, uid_t uid, gid_t gid), (path, uid, gid))
DEFINE_CHANGE(fchown, device_check(fd), FIXED, (int fd, uid_t uid, gid_t gid), (fd, uid, gid))
DEFINE_CHANGE(fchownat, name_find_at(at, path, flags), FIXED,
              (int at, const char *path, uid_t uid, gid_t gid, int flags),
              (at, path, uid, gid, flags))
/* clang-format on */
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
