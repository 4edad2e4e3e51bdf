#include "agent/seccomp/task.h"
#include "base/file.h"
#include "base/macros.h"
#include "base/procfs.h"
#include "driver/abi.h"
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>

enum {
    PIDFD_OF_THREAD = O_EXCL, /* Linux 6.9 */
    HEAD_SIZE = 512,
    LINK_SIZE = 64,
};

static int read_field(ProcPath path, const char *key, int base) {
    char text[HEAD_SIZE];
    const ssize_t size = file_read_head(path.text, text, sizeof text);
    const char *value = procfs_after(text, key);
    return value ? (int)strtol(value, NULL, base) : size < 0 ? (int)size : -ESRCH;
}

pid_t task_process(pid_t tid) {
    return read_field(procfs_path(tid, "status"), "\nTgid:", 10);
}

uid_t task_user(pid_t tid) {
    struct stat status;
    return stat(procfs_folder(tid).text, &status) == 0 ? status.st_uid : (uid_t)-1;
}

bool task_belongs_to(pid_t tid, pid_t pid) {
    return tid == pid || tgkill(pid, tid, 0) == 0 || errno == EPERM;
}

int task_syscall(pid_t tid) {
    char text[HEAD_SIZE];
    if (file_read_head(procfs_path(tid, "syscall").text, text, sizeof text) < 0)
        return -1;
    return text[0] == 'r' ? TASK_RUNNING : (int)strtol(text, NULL, 10);
}

/* Where the descriptor's link goes on after `prefix`, or NULL. */
static const char *read_link(char text[LINK_SIZE], pid_t tid, int fd, const char *prefix) {
    const ssize_t size =
        fd < 0 ? -1 : readlink(procfs_path(tid, "fd/%d", fd).text, text, LINK_SIZE - 1);
    text[MAX(size, 0)] = '\0';
    return strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

ino_t task_pipe_inode(pid_t tid, int fd) {
    char text[LINK_SIZE];
    const char *number = read_link(text, tid, fd, "pipe:[");
    return number ? strtoull(number, NULL, 10) : 0;
}

bool task_has_memfd(pid_t tid, int fd, ino_t inode) {
    char text[LINK_SIZE];
    struct statx status;
    return read_link(text, tid, fd, "/memfd:") &&
           statx(AT_FDCWD, procfs_path(tid, "fd/%d", fd).text, AT_STATX_DONT_SYNC, STATX_INO,
                 &status) == 0 &&
           status.stx_ino == inode;
}

bool task_has_memfd_named(pid_t tid, int fd, const char *name) {
    char text[LINK_SIZE];
    const char *rest = read_link(text, tid, fd, "/memfd:");
    return rest && strncmp(rest, name, strlen(name)) == 0 && rest[strlen(name)] == ' ';
}

int task_fd_flags(pid_t tid, int fd) {
    return read_field(procfs_path(tid, "fdinfo/%d", fd), "\nflags:", 8);
}

/* The process's own pidfd stops giving descriptors when its first thread ends. */
int task_open(pid_t tid, pid_t pid) {
    long pidfd = syscall(SYS_pidfd_open, tid, PIDFD_OF_THREAD);
    if (pidfd < 0 && errno == EINVAL)
        pidfd = syscall(SYS_pidfd_open, pid, 0);
    return pidfd < 0 ? -errno : (int)pidfd;
}

int task_copy_fd(int pidfd, int fd) {
    const long copy = syscall(SYS_pidfd_getfd, pidfd, fd, 0);
    return copy < 0 ? -errno : (int)copy;
}
