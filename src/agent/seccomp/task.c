#include "agent/seccomp/task.h"
#include "base/macros.h"
#include "driver/abi.h"
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

enum {
    PIDFD_OF_THREAD = O_EXCL, /* Linux 6.9 */
    HEAD_SIZE = 512,
};

const char *task_path(char out[TASK_PATH_SIZE], pid_t tid, const char *name, int number) {
    if (number < 0)
        snprintf(out, TASK_PATH_SIZE, "/proc/%d/%s", tid, name);
    else
        snprintf(out, TASK_PATH_SIZE, "/proc/%d/%s/%d", tid, name, number);
    return out;
}

static int read_head(char text[HEAD_SIZE], pid_t tid, const char *name, int number) {
    char path[TASK_PATH_SIZE];
    AUTO_CLOSE int fd = open(task_path(path, tid, name, number), O_RDONLY | O_CLOEXEC);
    const ssize_t size = fd < 0 ? -1 : read(fd, text, HEAD_SIZE - 1);
    text[MAX(size, 0)] = '\0';
    return size < 0 ? -errno : 0;
}

static int read_field(pid_t tid, const char *name, int number, const char *key, int base) {
    char text[HEAD_SIZE];
    const int r = read_head(text, tid, name, number);
    const char *found = strstr(text, key);
    return found ? (int)strtol(found + strlen(key), NULL, base) : r ?: -ESRCH;
}

pid_t task_process(pid_t tid) {
    return read_field(tid, "status", -1, "\nTgid:", 10);
}

uid_t task_user(pid_t tid) {
    char path[TASK_PATH_SIZE];
    struct stat status;
    return stat(task_path(path, tid, "", -1), &status) == 0 ? status.st_uid : (uid_t)-1;
}

bool task_belongs_to(pid_t tid, pid_t pid) {
    return tid == pid || tgkill(pid, tid, 0) == 0 || errno == EPERM;
}

int task_syscall(pid_t tid) {
    char text[HEAD_SIZE];
    if (read_head(text, tid, "syscall", -1) < 0)
        return -1;
    return text[0] == 'r' ? TASK_RUNNING : (int)strtol(text, NULL, 10);
}

/* Where the descriptor's link goes on after `prefix`, or NULL. */
static const char *read_link(char text[TASK_PATH_SIZE], pid_t tid, int fd, const char *prefix) {
    char path[TASK_PATH_SIZE];
    const ssize_t size =
        fd < 0 ? -1 : readlink(task_path(path, tid, "fd", fd), text, TASK_PATH_SIZE - 1);
    text[MAX(size, 0)] = '\0';
    return strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

ino_t task_pipe_inode(pid_t tid, int fd) {
    char text[TASK_PATH_SIZE];
    const char *number = read_link(text, tid, fd, "pipe:[");
    return number ? strtoull(number, NULL, 10) : 0;
}

bool task_has_memfd(pid_t tid, int fd, ino_t inode) {
    char text[TASK_PATH_SIZE];
    struct statx status;
    return read_link(text, tid, fd, "/memfd:") &&
           statx(AT_FDCWD, task_path(text, tid, "fd", fd), AT_STATX_DONT_SYNC, STATX_INO,
                 &status) == 0 &&
           status.stx_ino == inode;
}

bool task_has_memfd_named(pid_t tid, int fd, const char *name) {
    char text[TASK_PATH_SIZE];
    const char *rest = read_link(text, tid, fd, "/memfd:");
    return rest && strncmp(rest, name, strlen(name)) == 0 && rest[strlen(name)] == ' ';
}

int task_fd_flags(pid_t tid, int fd) {
    return read_field(tid, "fdinfo", fd, "\nflags:", 8);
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

int fd_reopen(int fd, int flags) {
    char path[TASK_PATH_SIZE];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    const int copy = open(path, flags | O_CLOEXEC);
    return copy < 0 ? -errno : copy;
}
