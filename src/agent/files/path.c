#include "agent/files/path.h"
#include "agent/device/open-device.h"
#include "agent/files/attachment.h"
#include "agent/seccomp/workers.h"
#include "base/procfs.h"
#include <errno.h>
#include <fcntl.h>
#include <string.h>

/* What the headers of Linux 5.4 lack. */
typedef struct OpenHow {
    uint64_t flags;
    uint64_t mode;
    uint64_t resolve;
} OpenHow;

enum {
    WITHOUT_LINKS = 0x04,
    INSIDE_ROOT = 0x10,
    FROM_CACHE = 0x20, /* Linux 5.12 */
};

/* Where a path starts: `folder` is a descriptor or AT_FDCWD. */
static int open_start(pid_t tid, const char *path, int folder) {
    const ProcPath start = path[0] == '/'       ? procfs_path(tid, "root")
                           : folder == AT_FDCWD ? procfs_path(tid, "cwd")
                                                : procfs_path(tid, "fd/%d", folder);
    return open(start.text, O_PATH | O_CLOEXEC);
}

static int look_up(int base, const char *path, int flags, uint64_t resolve) {
    const OpenHow how = {.flags =
                             O_PATH | O_CLOEXEC | (flags & AT_SYMLINK_NOFOLLOW ? O_NOFOLLOW : 0),
                         .resolve = resolve | FROM_CACHE};
    AUTO_CLOSE int fd = (int)syscall(SYS_openat2, base, path, &how, sizeof how);
    return fd < 0 ? -errno : 0;
}

/*
 * Settles most paths without waiting for any file system. The program itself may be serving that,
 * so anything slower needs another receiver first.
 */
static bool is_plainly_foreign(int base, const char *path, int flags) {
    if (name_is_likely(path))
        return false;
    const bool is_absolute = *path == '/';
    const int r = look_up(base, path, flags, WITHOUT_LINKS | (is_absolute ? INSIDE_ROOT : 0));
    if (r == -ELOOP && is_absolute)
        return look_up(base, path, flags, INSIDE_ROOT) == 0;
    return r == 0 || (r == -ENOENT && is_absolute && !strstr(path, "/dev/"));
}

static bool resolve_descriptor(pid_t tid, int fd, PathTarget *target) {
    AUTO_DEVICE OpenDevice *device = open_device_find(tid, fd);
    if (device)
        target->name = device->name;
    target->runtime_dir = NULL;
    return device != NULL;
}

bool path_resolve(const Notification *notification, int flags, PathTarget *target) {
    const Syscall *call = notification->syscall;
    const pid_t tid = notification->tid;
    const int folder = call->folder ? (int)notification->arguments[call->folder - 1] : AT_FDCWD;
    const uint64_t address = call->path ? notification->arguments[call->path - 1] : 0;
    char path[PATH_MAX];
    path[0] = '\0';
    if (address != 0 && notification_read_text(notification, address, path, sizeof path) < 0)
        return false;
    if (path[0] == '\0')
        return (!call->path || (flags & AT_EMPTY_PATH)) && resolve_descriptor(tid, folder, target);

    AUTO_CLOSE int base = open_start(tid, path, folder);
    if (base < 0 || is_plainly_foreign(base, path, flags))
        return false;
    workers_hand_over();
    AUTO_CLOSE int root = open_start(tid, "/", AT_FDCWD);
    target->runtime_dir = attachment_runtime_dir(target->storage, tid);
    const NameScope scope = {target->runtime_dir, root};
    /* The kernel's driver would take the agent for the process that opened it. */
    return root >= 0 && name_resolve(&scope, base, path, flags, &target->name) &&
           target->name.kind != NAME_KERNEL_DEVICE && notification_is_valid(notification);
}
