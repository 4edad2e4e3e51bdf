#include "agent/files/file-calls.h"
#include "agent/device/open-device.h"
#include "agent/files/attachment.h"
#include "agent/files/path.h"
#include "agent/seccomp/task.h"
#include "agent/seccomp/workers.h"
#include "driver/binderfs/file.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <linux/major.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#define CONTROL_MEMFD "binderfs-control"

enum {
    ANSWERED = 1
};

/* A request to the broker about an added device, which counts as the process's user's. */
typedef struct DeviceChange {
    SyscallKind kind;
    const char *runtime_dir;
    const Name *name;
    mode_t mode;
    struct binderfs_device added;
} DeviceChange;

static int change_device(void *data) {
    DeviceChange *change = data;
    if (change->kind == SYSCALL_IOCTL)
        return binderfs_add_device(change->runtime_dir, &change->added);
    return change->kind == SYSCALL_UNLINK
               ? binderfs_unlink(change->runtime_dir, change->name)
               : binderfs_chmod(change->runtime_dir, change->name, change->mode);
}

static int change_as_user(const Notification *notification, DeviceChange *change) {
    CLEANUP(credentials_deinit) Credentials credentials;
    const int r = credentials_init(&credentials, notification->tid, false);
    if (r < 0 || !notification_is_valid(notification))
        return r ?: -EINTR;
    return credentials_run(&credentials, change_device, change, sizeof *change);
}

static int open_other_file(pid_t tid, const PathTarget *target, int flags) {
    const NameKind kind = target->name.kind;
    /* The broker would show the agent's user more than the process's. */
    if (kind == NAME_PROCESS_LOG && task_user(tid) != geteuid())
        return -EACCES;
    if (!(flags & O_PATH) && (kind == NAME_FEATURE || kind == NAME_PROCESS_LOG))
        return binderfs_open_file(target->runtime_dir, &target->name, O_CLOEXEC);
    const int fd = memfd_create(kind == NAME_CONTROL ? CONTROL_MEMFD : "binderfs", MFD_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

static int serve_open(const Notification *notification, const PathTarget *target, int flags) {
    int r = binderfs_check_open(&target->name, flags);
    if (r < 0)
        return r;
    if (target->name.kind == NAME_DEVICE && !(flags & O_PATH)) {
        const OpenRequest request = {target->runtime_dir, attachment_is_granted(), &target->name,
                                     flags};
        return open_device_create(notification, &request) ?: ANSWERED;
    }
    AUTO_CLOSE int fd = open_other_file(notification->tid, target, flags);
    r = fd < 0 ? fd : notification_answer_with_fd(notification, fd, flags & O_CLOEXEC);
    return r < 0 ? r : ANSWERED;
}

static int describe(const Name *name, struct statx *status) {
    if (statx(AT_FDCWD, name_stand_in(name), 0, STATX_BASIC_STATS, status) < 0)
        return -errno;
    status->stx_ino = name_number(name);
    status->stx_rdev_major = S_ISCHR(status->stx_mode) ? MISC_MAJOR : 0;
    status->stx_rdev_minor = S_ISCHR(status->stx_mode) ? name_number(name) : 0;
    if (name_is_added_device(name)) {
        status->stx_uid = name->owner;
        status->stx_mode = (uint16_t)(S_IFCHR | name->mode);
    }
    return 0;
}

static int put_result(const Notification *notification, uint64_t address, const void *bytes,
                      size_t size) {
    return notification_write(notification, &(MemoryRange){address, bytes, size}, 1);
}

static int serve_stat(const Notification *notification, const Name *name, uint64_t address) {
    struct statx ours;
    struct stat status;
    const int r = describe(name, &ours);
    if (r < 0 || notification->syscall->kind == SYSCALL_STATX)
        return r ?: put_result(notification, address, &ours, sizeof ours);
    if (stat(name_stand_in(name), &status) < 0)
        return -errno;
    status.st_ino = ours.stx_ino;
    status.st_rdev = makedev(ours.stx_rdev_major, ours.stx_rdev_minor);
    status.st_uid = ours.stx_uid;
    status.st_mode = ours.stx_mode;
    return put_result(notification, address, &status, sizeof status);
}

static int serve_statfs(const Notification *notification, const Name *name, uint64_t address) {
    struct statfs system;
    if (statfs(name_stand_in(name), &system) < 0)
        return -errno;
    if (name_is_in_binderfs(name))
        system.f_type = BINDERFS_SUPER_MAGIC;
    return put_result(notification, address, &system, sizeof system);
}

static int serve_access(pid_t tid, const Name *name, uint64_t wanted) {
    struct statx status;
    const int r = describe(name, &status);
    if (r < 0)
        return r;
    const uid_t uid = task_user(tid);
    const unsigned allowed =
        uid == 0 || uid == status.stx_uid ? status.stx_mode >> 6 : status.stx_mode;
    return wanted & ~allowed & (R_OK | W_OK | X_OK) ? -EACCES : 0;
}

static int serve_change(const Notification *notification, const PathTarget *target, mode_t mode) {
    DeviceChange change = {notification->syscall->kind, target->runtime_dir, &target->name,
                           .mode = mode};
    if (name_is_added_device(&target->name))
        return change_as_user(notification, &change);
    /* Scripts set the mode that the other devices have anyway. */
    struct statx status;
    return describe(&target->name, &status)
               ?: change.kind == SYSCALL_CHMOD && (status.stx_mode & ALLPERMS) == mode ? 0
                                                                                       : -EPERM;
}

static int serve(const Notification *notification, const PathTarget *target, int flags) {
    const Syscall *call = notification->syscall;
    const uint64_t operand = call->operand ? notification->arguments[call->operand - 1] : 0;
    if (target->name.kind == NAME_NOT_A_FOLDER)
        return -ENOTDIR;
    switch (call->kind) {
    case SYSCALL_OPEN:
    case SYSCALL_OPEN_HOW:
        return serve_open(notification, target, flags);
    case SYSCALL_CREAT:
        return serve_open(notification, target, O_WRONLY | O_CREAT);
    case SYSCALL_MAKE:
        return -EEXIST;
    case SYSCALL_RENAME:
        return -EPERM;
    case SYSCALL_READLINK:
        return -EINVAL;
    case SYSCALL_ACCESS:
        return serve_access(notification->tid, &target->name, operand);
    case SYSCALL_STATFS:
        return serve_statfs(notification, &target->name, operand);
    case SYSCALL_UNLINK:
    case SYSCALL_CHMOD:
        return serve_change(notification, target, (mode_t)operand & ALLPERMS);
    default:
        return serve_stat(notification, &target->name, operand);
    }
}

/* As the flags of fstatat. */
static int lookup_flags(SyscallKind kind, int flags) {
    if (kind == SYSCALL_OPEN || kind == SYSCALL_OPEN_HOW)
        return flags & O_NOFOLLOW ? AT_SYMLINK_NOFOLLOW : 0;
    const bool means_link = kind == SYSCALL_LSTAT || kind == SYSCALL_UNLINK ||
                            kind == SYSCALL_MAKE || kind == SYSCALL_RENAME ||
                            kind == SYSCALL_READLINK;
    return means_link ? AT_SYMLINK_NOFOLLOW : flags;
}

void file_serve(const Notification *notification) {
    const Syscall *call = notification->syscall;
    uint64_t flags = call->flags ? notification->arguments[call->flags - 1] : 0;
    const bool needs_our_layout =
        call->kind == SYSCALL_STAT || call->kind == SYSCALL_LSTAT || call->kind == SYSCALL_STATFS;
    PathTarget target;
    if ((needs_our_layout && !notification->is_native) ||
        (call->kind == SYSCALL_OPEN_HOW &&
         notification_read(notification, flags, &flags, sizeof flags) < 0) ||
        !path_resolve(notification, lookup_flags(call->kind, (int)flags), &target)) {
        notification_continue(notification);
        return;
    }
    const int r = serve(notification, &target, (int)flags);
    if (r != ANSWERED)
        notification_answer(notification, r);
}

static int add_device(const Notification *notification) {
    const uint64_t address = notification->arguments[2];
    char storage[PATH_MAX];
    DeviceChange change = {.kind = SYSCALL_IOCTL,
                           .runtime_dir = attachment_runtime_dir(storage, notification->tid)};
    workers_hand_over();
    return notification_read(notification, address, &change.added, sizeof change.added)
               ?: change_as_user(notification, &change)
               ?: put_result(notification, address, &change.added, sizeof change.added);
}

void file_serve_ioctl(const Notification *notification) {
    if (!task_has_memfd_named(notification->tid, (int)notification->arguments[0], CONTROL_MEMFD))
        notification_continue(notification);
    else if ((uint32_t)notification->arguments[1] == BINDER_CTL_ADD)
        notification_answer(notification, add_device(notification));
    else
        notification_answer(notification, -EINVAL);
}
