#include "agent/server/server.h"
#include "agent/device/device-calls.h"
#include "agent/device/mapping.h"
#include "agent/files/attachment.h"
#include "agent/files/file-calls.h"
#include "agent/seccomp/task.h"
#include "agent/seccomp/workers.h"
#include "base/fd.h"
#include "base/procfs.h"
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>

static int answer_probe(const Notification *notification) {
    const struct binder_version version = {BINDER_CURRENT_PROTOCOL_VERSION};
    const MemoryRange range = {notification->arguments[2], &version, sizeof version};
    AUTO_CLOSE int pidfd = task_open(notification->tid, task_process(notification->tid));
    const int copied = pidfd < 0 ? pidfd : task_copy_fd(pidfd, -1);
    if (copied != -EBADF)
        return copied == -ENOSYS ? copied : -EPERM;
    if (notification_add_fd(notification, -1, -1, 0) == -EINVAL)
        return -ENOSYS;
    return notification_write(notification, &range, 1) < 0 ? -EPERM : 0;
}

static void serve_ioctl(const Notification *notification) {
    if ((int)notification->arguments[0] == SERVER_PROBE_FD)
        notification_answer(notification, answer_probe(notification));
    else if (!device_serve_ioctl(notification))
        file_serve_ioctl(notification);
}

static void serve(const Notification *notification) {
    mapping_swap_back(notification);
    if (!notification->syscall) {
        /* Someone else's profile asks for a decision that the agent cannot make. */
        notification_answer(notification, -ENOSYS);
        return;
    }
    switch (notification->syscall->kind) {
    case SYSCALL_IOCTL:
        serve_ioctl(notification);
        break;
    case SYSCALL_MMAP:
        mapping_serve(notification);
        break;
    case SYSCALL_POLL:
    case SYSCALL_SELECT:
        device_serve_poll(notification);
        break;
    case SYSCALL_EPOLL_CTL:
        device_serve_epoll_ctl(notification);
        break;
    default:
        file_serve(notification);
    }
}

/*
 * The owner of a rootless container has rights over its other uids only inside its user name space,
 * which a process must join before it has threads. The runtime may keep that out of reach until it
 * has started the program. Gives the first notification that is still to be answered, or -EPIPE.
 */
static int join_user_name_space(int listener, Notification *notification) {
    for (struct pollfd entry = {listener, POLLIN, 0}; !(entry.revents & POLLHUP);) {
        if (poll(&entry, 1, -1) < 0 || !(entry.revents & POLLIN) ||
            notification_receive(listener, notification) < 0)
            continue;
        AUTO_CLOSE int space =
            open(procfs_path(notification->tid, "ns/user").text, O_RDONLY | O_CLOEXEC);
        if (space >= 0 && notification_is_valid(notification)) {
            /* The container's root must not reach the agent from there. */
            prctl(PR_SET_DUMPABLE, 0);
            setns(space, CLONE_NEWUSER);
            return 0;
        }
        if (notification->syscall)
            notification_continue(notification);
        else
            notification_answer(notification, -ENOSYS);
    }
    return -EPIPE;
}

int server_run(int listener, const char *runtime_dir, bool is_granted) {
    /* One table holds the links of all the processes that it serves. */
    fd_limit_raise();
    attachment_init(runtime_dir, is_granted);
    syscall_resolve_numbers();
    Notification first;
    const bool is_rootless = is_granted && geteuid() != 0;
    int r = is_rootless ? join_user_name_space(listener, &first) : 0;
    if (r == 0)
        r = open_devices_init() ?: workers_start(listener, serve);
    if (r == 0 && is_rootless)
        serve(&first);
    return r ?: open_devices_watch(listener);
}

/* Leaves the session and closes every descriptor but `kept`, so that nobody waits for the agent. */
static void detach(int kept) {
    setsid();
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGCHLD, SIG_DFL);
    UNUSED const int moved = chdir("/");
    const int null = open("/dev/null", O_RDWR);
    for (int fd = 0; fd < kept; fd++) {
        if (fd <= STDERR_FILENO && null >= 0)
            dup2(null, fd);
        else if (fd != null)
            close(fd);
    }
    if (null > STDERR_FILENO)
        close(null);
    closefrom(kept + 1);
}

void server_exec_detached(const char *command, int fd) {
    char path[PATH_MAX];
    char number[16];
    if (fork() != 0)
        _exit(EXIT_SUCCESS);
    const int kept = fcntl(fd, F_DUPFD, STDERR_FILENO + 1);
    snprintf(number, sizeof number, "%d", kept);
    detach(kept);
    if (realpath("/proc/self/exe", path))
        execl(path, path, command, number, NULL);
}
