/*
 * The functions that make, remove or alter a file. Of ours, only a device that was added can be
 * removed or given a mode. A real file must not appear under one of our names.
 */
#include "driver/preload/real.h"

#include "driver/binderfs/file.h"
#include "driver/preload/device.h"
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static int refuse(const Name *name, int error) {
    return libc_result(name->kind == NAME_NOT_A_FOLDER ? -ENOTDIR : -error);
}

/* An alias can have any name, but is in /dev. */
static const Name *find(int folder, const char *path) {
    const char *volatile unchecked = path;
    const bool is_in_dev = unchecked && strncmp(path, "/dev/", strlen("/dev/")) == 0;
    return (is_in_dev ? name_search : name_find_at)(folder, path, AT_SYMLINK_NOFOLLOW);
}

static int remove_name(const Name *name, int flags) {
    if (!name_is_added_device(name))
        return refuse(name, EPERM);
    return libc_result(flags & AT_REMOVEDIR ? -ENOTDIR : binderfs_unlink(NULL, name));
}

static int set_mode(const Name *name, mode_t mode) {
    if (name->kind == NAME_KERNEL_DEVICE)
        return REAL(chmod)(name->path, mode);
    if (name_is_added_device(name))
        return libc_result(binderfs_chmod(NULL, name, mode));
    /* Scripts set the mode that the other devices have anyway. */
    struct stat64 status;
    if (REAL(stat64)(name_stand_in(name), &status) < 0)
        return -1;
    return (status.st_mode & ALLPERMS) == (mode & ALLPERMS) ? 0 : refuse(name, EPERM);
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
#define AT(folder, path) find(folder, path)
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

DEFINE_CHANGE(unlink, HERE(path), remove_name(name, 0), (const char *path), (path))
DEFINE_CHANGE(unlinkat, AT(at, path), remove_name(name, flags),
              (int at, const char *path, int flags), (at, path, flags))
DEFINE_CHANGE(remove, HERE(path), remove_name(name, 0), (const char *path), (path))
DEFINE_CHANGE(rename, HERE(from) ?: HERE(to), FIXED, (const char *from, const char *to), (from, to))
DEFINE_CHANGE(renameat, AT(from_at, from) ?: AT(at, to), FIXED,
              (int from_at, const char *from, int at, const char *to), (from_at, from, at, to))
DEFINE_CHANGE(renameat2, AT(from_at, from) ?: AT(at, to), FIXED,
              (int from_at, const char *from, int at, const char *to, unsigned flags),
              (from_at, from, at, to, flags))

DEFINE_CHANGE(chmod, name_search(AT_FDCWD, path, 0), set_mode(name, mode),
              (const char *path, mode_t mode), (path, mode))
DEFINE_CHANGE(fchmod, device_check(fd), set_mode(name, mode), (int fd, mode_t mode), (fd, mode))
DEFINE_CHANGE(fchmodat, name_search(at, path, flags), set_mode(name, mode),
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
