/* The C library opens and closes a stream's file by inner calls, which cannot be interposed. */
#include "driver/preload/real.h"

#include "base/macros.h"
#include "driver/preload/device.h"
#include <fcntl.h>
#include <mntent.h>
#include <stdio.h>

/* A stream on /dev/null tells what the mode means, and then gets our file in its place. */
#define PLACEHOLDER "/dev/null"

static int replace_file(int fd, const Name *name) {
    const int close_on_exec = fcntl(fd, F_GETFD) & FD_CLOEXEC ? O_CLOEXEC : 0;
    const int flags = fcntl(fd, F_GETFL) & (O_ACCMODE | O_APPEND);
    AUTO_CLOSE int opened = name_open(name, flags | O_CLOEXEC);
    if (opened < 0)
        return opened;
    return dup3(opened, fd, close_on_exec) < 0 ? -errno : 0;
}

static FILE *after_fopen(FILE *stream, const Name *name) {
    const int r = stream && name ? replace_file(fileno(stream), name) : 0;
    if (r == 0)
        return stream;
    fclose(stream);
    errno = -r;
    return NULL;
}

static FILE *after_freopen(FILE *stream, const Name *name) {
    const int r = stream && name ? replace_file(fileno(stream), name) : 0;
    if (r == 0)
        return stream;
    /* A failed freopen closes the file and keeps the stream, and no file has the empty name. */
    FILE *none = REAL(freopen)("", "r", stream);
    errno = -r;
    return none;
}

/* -1 for a stream that has no descriptor. */
static int descriptor_of(FILE *stream) {
    const int saved_errno = errno;
    FILE *volatile unchecked = stream; /* endmntent accepts null */
    const int fd = unchecked ? fileno(stream) : -1;
    errno = saved_errno;
    return fd;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
#define DEFINE_FOPEN(function)                                                                     \
    INTERPOSED FILE *function(const char *path, const char *mode) {                                \
        const Name *name = *mode == 'r' ? name_find(path) : name_search(AT_FDCWD, path, 0);        \
        FILE *stream = name ? NULL : REAL(function)(path, mode);                                   \
        if (stream || (!name && !(name = name_find_missing(AT_FDCWD, path, 0))))                   \
            return stream;                                                                         \
        return after_fopen(REAL(function)(PLACEHOLDER, mode), name);                               \
    }

DEFINE_FOPEN(fopen)
DEFINE_FOPEN(fopen64)
DEFINE_FOPEN(setmntent)

#define DEFINE_FREOPEN(function)                                                                   \
    INTERPOSED FILE *function(const char *path, const char *mode, FILE *stream) {                  \
        const int fd = descriptor_of(stream);                                                      \
        const Name *name = path ? name_search(AT_FDCWD, path, 0) : device_check(fd);               \
        device_closing((unsigned)fd, (unsigned)fd);                                                \
        return after_freopen(REAL(function)(name ? PLACEHOLDER : path, mode, stream), name);       \
    }

DEFINE_FREOPEN(freopen)
DEFINE_FREOPEN(freopen64)

#define DEFINE_FCLOSE(function)                                                                    \
    INTERPOSED int function(FILE *stream) {                                                        \
        const int fd = descriptor_of(stream);                                                      \
        device_closing((unsigned)fd, (unsigned)fd);                                                \
        return REAL(function)(stream);                                                             \
    }

DEFINE_FCLOSE(fclose)
DEFINE_FCLOSE(pclose)
DEFINE_FCLOSE(endmntent)

ALIAS(_IO_fopen, fopen);
ALIAS(_IO_fclose, fclose);
ALIAS(__setmntent, setmntent);
ALIAS(__endmntent, endmntent);
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
