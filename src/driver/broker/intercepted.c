#include "driver/broker/intercepted.h"
#include "base/file.h"
#include "base/procfs.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/stat.h>

static bool is_memory_of(int fd, pid_t pid) {
    struct statx given;
    struct statx wanted;
    /* A stranger's file system must not be asked, since it may never answer. */
    return (fcntl(fd, F_GETFL) & (O_ACCMODE | O_PATH)) == O_ACCMODE &&
           statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &given) == 0 &&
           statx(AT_FDCWD, procfs_path(pid, "mem").text, 0, STATX_INO, &wanted) == 0 &&
           given.stx_ino == wanted.stx_ino && given.stx_dev_major == wanted.stx_dev_major &&
           given.stx_dev_minor == wanted.stx_dev_minor;
}

static void read_label(Proc *proc) {
    char label[LABEL_SIZE];
    file_read_head(procfs_path(proc->pid, "attr/current").text, label, sizeof label);
    if (label[0])
        snprintf(proc->label, sizeof proc->label, "%.*s", (int)strcspn(label, "\n"), label);
}

int intercepted_adopt(Proc *proc, pid_t pid) {
    /* The pidfd comes first: if the pid is given to another process after that, the check fails. */
    AUTO_CLOSE int pidfd = pid > 0 ? (int)syscall(SYS_pidfd_open, pid, 0) : -1;
    if (proc->is_intercepted || pidfd < 0 || !is_memory_of(proc->presence_fd, pid))
        return -EPERM;
    fd_close(&proc->presence_fd);
    const int r = broker_watch(proc->broker, pidfd, EPOLLIN, SOURCE_PIDFD, proc->id);
    if (r < 0)
        return r;
    /* A closer's child may share the old one, so closing it would not end its watch. */
    if (proc->pidfd >= 0)
        epoll_ctl(proc->broker->epoll, EPOLL_CTL_DEL, proc->pidfd, NULL);
    fd_close(&proc->pidfd);
    proc->pidfd = fd_take(&pidfd);
    proc->pid = pid;
    proc->is_intercepted = true;
    read_label(proc);
    return 0;
}
