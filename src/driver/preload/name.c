#include "driver/preload/real.h"

#include "base/macros.h"
#include "base/paths.h"
#include "driver/binderfs/file.h"
#include "driver/preload/device.h"
#include "driver/preload/name.h"
#include <fcntl.h>
#include <string.h>

#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

/* Descriptors refer to names without a lock, so each different one is kept for good. */
typedef struct KeptName {
    Name name;
    struct KeptName *next;
} KeptName;

static KeptName *_Atomic kept_names;
/* A search makes calls that come back to this library. */
static THREAD_LOCAL bool is_searching;

/* The C library declares paths non-null, yet its functions give EFAULT for one. */
static bool is_null(const char *path) {
    const char *volatile unchecked = path;
    return !unchecked;
}

const Name *name_find_link(const char *path) {
    static const char *const folders[] = {"/proc/self/fd/", "/proc/thread-self/fd/", "/dev/fd/"};
    for (size_t i = 0; i < ARRAY_SIZE(folders) && !is_null(path); i++) {
        if (strncmp(path, folders[i], strlen(folders[i])) != 0)
            continue;
        const char *number = path + strlen(folders[i]);
        const size_t digits = strspn(number, "0123456789");
        if (digits > 0 && digits < 10 && number[digits] == '\0')
            return device_check((int)strtol(number, NULL, 10));
    }
    return NULL;
}

static bool is_same_name(const Name *a, const Name *b) {
    return a->kind == b->kind && a->context == b->context && a->owner == b->owner &&
           a->mode == b->mode && strcmp(a->path, b->path) == 0;
}

static const Name *keep(const Name *name) {
    /* There is no end to these, and no descriptor refers to one. */
    static _Thread_local Name latest_log;
    if (name->kind == NAME_PROCESS_LOG) {
        latest_log = *name;
        return &latest_log;
    }
    for (const KeptName *kept = atomic_load(&kept_names); kept; kept = kept->next)
        if (is_same_name(&kept->name, name))
            return &kept->name;
    KeptName *kept = malloc(sizeof *kept);
    if (!kept)
        return NULL;
    *kept = (KeptName){*name, atomic_load(&kept_names)};
    while (!atomic_compare_exchange_weak(&kept_names, &kept->next, kept))
        continue;
    return &kept->name;
}

/* Its buffers stay off other calls' stacks. */
__attribute__((noinline)) static const Name *resolve(int folder, const Name *start,
                                                     const char *path, int flags) {
    const int saved_errno = errno;
    const NameScope scope = {.root = -1};
    Name name;
    is_searching = true;
    const bool found = start ? name_resolve_from(&scope, start, path, flags, &name)
                             : name_resolve(&scope, folder, path, flags, &name);
    const Name *kept = found ? keep(&name) : NULL;
    is_searching = false;
    errno = saved_errno;
    return kept;
}

/* There a link to /dev/binder leads to a real file, so the call through it would not fail. */
static bool host_has_devices(void) {
    static _Atomic int known = -1;
    if (UNLIKELY(known < 0)) {
        const int saved_errno = errno;
        known = REAL(access)("/dev/binder", F_OK) == 0 ||
                REAL(access)(BINDERFS_PATH "/binder-control", F_OK) == 0;
        errno = saved_errno;
    }
    return known;
}

static const Name *find(int folder, const char *path, int flags, bool searches) {
    if (is_searching)
        return NULL;
    if (is_null(path) || *path == '\0')
        return flags & AT_EMPTY_PATH ? device_check(folder) : NULL;
    const Name *start = *path == '/' ? NULL : device_check(folder);
    const Name *name = flags & AT_SYMLINK_NOFOLLOW ? NULL : name_find_link(path);
    if (name || LIKELY(!start && !searches && !name_is_likely(path) && !host_has_devices()))
        return name;
    return resolve(folder, start, path, flags);
}

const Name *name_find_at(int folder, const char *path, int flags) {
    return find(folder, path, flags, false);
}

const Name *name_find(const char *path) {
    return name_find_at(AT_FDCWD, path, 0);
}

const Name *name_search(int folder, const char *path, int flags) {
    return find(folder, path, flags, true);
}

const Name *name_find_missing(int folder, const char *path, int flags) {
    return errno == ENOENT ? name_search(folder, path, flags) : NULL;
}

const Name *name_refresh(const Name *name) {
    const Name *fresh = name_is_added_device(name) ? name_find(name->path) : NULL;
    return fresh && fresh->context == name->context ? fresh : name;
}

static int open_real(const char *path, int flags) {
    const int fd = REAL(open)(path, flags & ~(O_CREAT | O_DIRECTORY), 0);
    return fd < 0 ? -errno : fd;
}

int name_open(const Name *name, int flags) {
    int r = binderfs_check_open(name, flags);
    if (r < 0)
        return r;
    if (name->kind == NAME_KERNEL_DEVICE)
        return open_real(name->path, flags);
    const bool only_names = flags & O_PATH;
    if (name->kind == NAME_PROCESS_LOG)
        return only_names ? open_real(name_stand_in(name), flags)
                          : binderfs_open_file(NULL, name, flags);
    if (!only_names && name->kind == NAME_DEVICE)
        return device_open(name, flags);
    AUTO_CLOSE int fd = !only_names && name->kind == NAME_FEATURE
                            ? binderfs_open_file(NULL, name, flags)
                            : open_real("/dev/null", flags);
    r = fd < 0 ? fd : device_mark_name(fd, name);
    return r < 0 ? r : fd_take(&fd);
}
