/* The functions that open a path and give a descriptor. */
#include "driver/preload/real.h"

#include "driver/preload/name.h"
#include <dirent.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdarg.h>

/* Fortified programs call these when they pass no mode. */
int __open_2(const char *path, int flags);
int __open64_2(const char *path, int flags);
int __openat_2(int folder, const char *path, int flags);
int __openat64_2(int folder, const char *path, int flags);

static mode_t take_mode(int flags, va_list arguments) {
    return (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(arguments, mode_t) : 0;
}

static int link_flags(int flags) {
    return flags & O_NOFOLLOW ? AT_SYMLINK_NOFOLLOW : 0;
}

static const Name *find(int folder, const char *path, int flags) {
    return (flags & O_CREAT ? name_search : name_find_at)(folder, path, link_flags(flags));
}

/* `fd` is what the real call gave. */
static int or_ours(int fd, int folder, const char *path, int flags) {
    const Name *name = fd < 0 ? name_find_missing(folder, path, link_flags(flags)) : NULL;
    return name ? libc_result(name_open(name, flags)) : fd;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
#define DEFINE_OPEN(function, at, parameters, arguments)                                           \
    INTERPOSED int function(SPREAD parameters, int flags, ...) {                                   \
        va_list rest;                                                                              \
        va_start(rest, flags);                                                                     \
        const mode_t mode = take_mode(flags, rest);                                                \
        va_end(rest);                                                                              \
        const Name *name = find(at, path, flags);                                                  \
        return name ? libc_result(name_open(name, flags))                                          \
                    : or_ours(REAL(function)(SPREAD arguments, flags, mode), at, path, flags);     \
    }                                                                                              \
    INTERPOSED int __##function##_2(SPREAD parameters, int flags) {                                \
        const Name *name = find(at, path, flags);                                                  \
        return name ? libc_result(name_open(name, flags))                                          \
                    : or_ours(REAL(__##function##_2)(SPREAD arguments, flags), at, path, flags);   \
    }

DEFINE_OPEN(open, AT_FDCWD, (const char *path), (path))
DEFINE_OPEN(open64, AT_FDCWD, (const char *path), (path))
DEFINE_OPEN(openat, folder, (int folder, const char *path), (folder, path))
DEFINE_OPEN(openat64, folder, (int folder, const char *path), (folder, path))
ALIAS(__open, open);
ALIAS(__open64, open64);

#define DEFINE_CREAT(function)                                                                     \
    INTERPOSED int function(const char *path, mode_t mode) {                                       \
        const Name *name = name_search(AT_FDCWD, path, 0);                                         \
        return name ? libc_result(name_open(name, O_WRONLY | O_CREAT))                             \
                    : REAL(function)(path, mode);                                                  \
    }

DEFINE_CREAT(creat)
DEFINE_CREAT(creat64)

INTERPOSED DIR *opendir(const char *path) {
    const Name *name = name_find(path);
    if (!name)
        // cppcheck-suppress CastIntegerToAddressAtReturn ; it cannot see through REAL
        return REAL(opendir)(path);
    errno = name->kind == NAME_FOLDER ? EACCES : ENOTDIR;
    return NULL;
}

/* No open of our driver survives exec, so the new program gets a device that does nothing. */
INTERPOSED int posix_spawn_file_actions_addopen(posix_spawn_file_actions_t *actions, int fd,
                                                const char *path, int flags, mode_t mode) {
    const Name *name = path[0] == '/' ? name_search(AT_FDCWD, path, 0) : NULL;
    if (name && (name->kind == NAME_DEVICE || name->kind == NAME_CONTROL ||
                 name->kind == NAME_KERNEL_DEVICE))
        path = name_stand_in(name);
    return REAL(posix_spawn_file_actions_addopen)(actions, fd, path, flags, mode);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
