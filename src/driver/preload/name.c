#include "driver/preload/real.h"

#include "base/macros.h"
#include "driver/preload/device.h"
#include "driver/preload/name.h"
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

#define DEV "/dev"
#define BINDERFS DEV "/binderfs"

enum {
    FIRST_NUMBER = 0xfff00
};

static const Name names[] = {
    {DEV "/binder", NAME_DEVICE, DOMAIN_BINDER},
    {DEV "/hwbinder", NAME_DEVICE, DOMAIN_HWBINDER},
    {DEV "/vndbinder", NAME_DEVICE, DOMAIN_VNDBINDER},
    {BINDERFS "/binder", NAME_DEVICE, DOMAIN_BINDER},
    {BINDERFS "/hwbinder", NAME_DEVICE, DOMAIN_HWBINDER},
    {BINDERFS "/vndbinder", NAME_DEVICE, DOMAIN_VNDBINDER},
    {BINDERFS "/binder-control", NAME_CONTROL, DOMAIN_COUNT},
    {BINDERFS "/features/oneway_spam_detection", NAME_FEATURE, DOMAIN_COUNT},
    {BINDERFS "/features/extended_error", NAME_FEATURE, DOMAIN_COUNT},
    {BINDERFS "/features/freeze_notification", NAME_FEATURE, DOMAIN_COUNT},
    {BINDERFS "/features", NAME_FOLDER, DOMAIN_COUNT},
    {BINDERFS, NAME_FOLDER, DOMAIN_COUNT},
};
/* Where a walk starts. It is a real folder, so it is never a result. */
static const Name dev = {DEV, NAME_FOLDER, DOMAIN_COUNT};
static const Name not_a_folder = {"", NAME_NOT_A_FOLDER, DOMAIN_COUNT};

static bool is_text(const char *start, size_t size, const char *text) {
    return strncmp(start, text, size) == 0 && text[size] == '\0';
}

static const Name *find_child(const Name *folder, const char *part, size_t size) {
    const size_t length = strlen(folder->path);
    for (size_t i = 0; i < ARRAY_SIZE(names); i++)
        if (strncmp(names[i].path, folder->path, length) == 0 && names[i].path[length] == '/' &&
            is_text(part, size, names[i].path + length + 1))
            return &names[i];
    return NULL;
}

static const Name *find_parent(const Name *name) {
    const size_t length = (size_t)(strrchr(name->path, '/') - name->path);
    for (size_t i = 0; i < ARRAY_SIZE(names); i++)
        if (is_text(name->path, length, names[i].path))
            return &names[i];
    return name == &dev ? NULL : &dev;
}

static const Name *walk(const Name *name, const char *path) {
    while (name && *path) {
        if (name->kind != NAME_FOLDER)
            return &not_a_folder;
        path += strspn(path, "/");
        const size_t size = strcspn(path, "/");
        if (is_text(path, size, ".."))
            name = find_parent(name);
        else if (size > 0 && !is_text(path, size, "."))
            name = find_child(name, path, size);
        path += size;
    }
    return name == &dev ? NULL : name;
}

/* Whether the first `size` bytes of the path lead to /dev. Its buffer stays off other calls'
 * stacks. */
__attribute__((noinline)) static bool leads_to_dev(int folder, const char *path, size_t size) {
    if (is_text(path, size, DEV "/"))
        return true;
    char start[PATH_MAX];
    if (size >= sizeof start)
        return false;
    memcpy(start, path, size);
    start[size] = '\0';
    const int saved_errno = errno;
    struct stat64 found;
    struct stat64 wanted;
    const bool same = REAL(fstatat64)(folder, start, &found, AT_EMPTY_PATH) == 0 &&
                      REAL(stat64)(DEV, &wanted) == 0 && found.st_dev == wanted.st_dev &&
                      found.st_ino == wanted.st_ino;
    errno = saved_errno;
    return same;
}

/* The C library declares paths non-null, yet its functions give EFAULT for one. */
static bool is_null(const char *path) {
    const char *volatile unchecked = path;
    return !unchecked;
}

const Name *name_find_link(const char *path) {
    static const char *const folders[] = {"/proc/self/fd/", "/proc/thread-self/fd/", DEV "/fd/"};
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

const Name *name_find_at(int folder, const char *path, int flags) {
    if (is_null(path) || *path == '\0')
        return flags & AT_EMPTY_PATH ? device_check(folder) : NULL;
    const Name *name = *path == '/' ? NULL : device_check(folder);
    if (name)
        return walk(name, path);
    if (LIKELY(!strstr(path, "binder")))
        return flags & AT_SYMLINK_NOFOLLOW ? NULL : name_find_link(path);
    for (const char *part = path; *part; part += strspn(part, "/")) {
        const size_t size = strcspn(part, "/");
        if (find_child(&dev, part, size) && leads_to_dev(folder, path, (size_t)(part - path)))
            return walk(&dev, part);
        part += size;
    }
    return NULL;
}

const Name *name_find(const char *path) {
    return name_find_at(AT_FDCWD, path, 0);
}

const char *name_stand_in(const Name *name) {
    static const char *const paths[] = {
        [NAME_DEVICE] = "/dev/null",
        [NAME_CONTROL] = "/dev/null",
        [NAME_FEATURE] = "/proc/version",
        [NAME_FOLDER] = DEV,
        [NAME_NOT_A_FOLDER] = "/dev/null/file",
    };
    return paths[name->kind];
}

unsigned name_number(const Name *name) {
    /* A device is the same file under both of its paths. */
    return FIRST_NUMBER + (name->kind == NAME_DEVICE ? name->domain : (unsigned)(name - names));
}

bool name_is_in_binderfs(const Name *name) {
    return strncmp(name->path, BINDERFS, strlen(BINDERFS)) == 0;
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

static int open_null(int flags) {
    const int fd = REAL(open)("/dev/null", flags & ~(O_CREAT | O_DIRECTORY), 0);
    return fd < 0 ? -errno : fd;
}

int name_open(const Name *name, int flags) {
    if (name->kind == NAME_NOT_A_FOLDER || (flags & O_DIRECTORY && name->kind != NAME_FOLDER))
        return -ENOTDIR;
    const bool only_names = flags & O_PATH;
    if (!only_names && (flags & O_CREAT) && (flags & O_EXCL))
        return -EEXIST;
    if (!only_names && name->kind == NAME_FOLDER)
        return (flags & O_ACCMODE) == O_RDONLY ? -EACCES : -EISDIR;
    if (!only_names && name->kind == NAME_DEVICE)
        return device_open(name, flags);
    AUTO_CLOSE int fd =
        !only_names && name->kind == NAME_FEATURE ? open_feature(flags) : open_null(flags);
    const int r = fd < 0 ? fd : device_mark_name(fd, name);
    return r < 0 ? r : fd_take(&fd);
}
