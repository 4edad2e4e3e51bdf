#include "node/children/reaper.h"
#include "base/buffer.h"
#include "base/clock.h"
#include "base/fd.h"
#include "base/log.h"
#include "base/procfs.h"
#include "base/socket.h"
#include "config/handoff.h"
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>

#define NOTIFY_VARIABLE "NOTIFY_SOCKET"
/* A process that waits for a user's FUSE mount does not die until the mount answers. */
#define DEATH_TIMEOUT_NS (2 * NS_PER_SECOND)

enum {
    NOTICE_SIZE = 4096
};

int reaper_catch_signals(void) {
    const int fd = fd_open_signals((const int[]){SIGTERM, SIGINT, SIGQUIT, SIGHUP, SIGCHLD, 0});
    signal(SIGCHLD, SIG_DFL);
    signal(SIGPIPE, SIG_IGN);
    return fd;
}

static bool has_children(void) {
    siginfo_t info;
    return waitid(P_ALL, 0, &info, WEXITED | WNOHANG | WNOWAIT) == 0;
}

/* Appends their pids. */
static void list_children(Buffer *children) {
    DIR *processes = has_children() ? opendir("/proc") : NULL;
    if (!processes)
        return;
    for (const struct dirent *entry = NULL; (entry = readdir(processes));) {
        const pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        if (pid > 0 && procfs_parent(pid) == getpid())
            buffer_append(children, &pid, sizeof pid);
    }
    closedir(processes);
}

static bool contains(const Buffer *pids, pid_t pid) {
    for (size_t i = 0; i < pids->size / sizeof pid; i++)
        if (((const pid_t *)pids->data)[i] == pid)
            return true;
    return false;
}

/* SIGCHLD is blocked. */
static bool reap_by(pid_t pid, uint64_t deadline) {
    sigset_t child;
    sigemptyset(&child);
    sigaddset(&child, SIGCHLD);
    while (waitpid(pid, NULL, WNOHANG) == 0) {
        const int left_ms = clock_timeout_ms(deadline, clock_now());
        if (left_ms == 0)
            return false;
        sigtimedwait(&child, NULL, &(struct timespec){left_ms / 1000, left_ms % 1000 * 1000000L});
    }
    return true;
}

/* A child's pid is ours until we reap it, and its own children then become ours. */
static void sweep(const Buffer *spared) {
    for (bool killed = true; killed;) {
        CLEANUP(buffer_deinit) Buffer children = {0};
        list_children(&children);
        pid_t *pids = (pid_t *)children.data;
        size_t count = 0;
        for (size_t i = 0; i < children.size / sizeof *pids; i++)
            if (!contains(spared, pids[i]) && kill(pids[i], SIGKILL) == 0)
                pids[count++] = pids[i];
        const uint64_t deadline = clock_now() + DEATH_TIMEOUT_NS;
        size_t n_reaped = 0;
        for (size_t i = 0; i < count; i++)
            n_reaped += reap_by(pids[i], deadline);
        killed = n_reaped > 0;
        if (!killed && count > 0)
            log_warning("%zu killed processes still wait in the kernel, and are left behind",
                        count);
    }
}

void reaper_sweep(void) {
    sweep(&(Buffer){0});
}

void reaper_notify(int link, const char *message) {
    send(link, message, strlen(message), MSG_NOSIGNAL | MSG_DONTWAIT);
}

static void pass_notice(const char *message, size_t size) {
    const char *path = getenv(NOTIFY_VARIABLE);
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!path || (*path != '/' && *path != '@') || strlen(path) > sizeof address.sun_path)
        return;
    memcpy(address.sun_path, path, strlen(path));
    if (*path == '@')
        address.sun_path[0] = '\0';
    const socklen_t length = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path));
    AUTO_CLOSE int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || sendto(fd, message, size, 0, (const struct sockaddr *)&address, length) < 0)
        log_warning("cannot notify %s: %s", path, strerror(errno));
}

void reaper_replace(int link, int program) {
    socket_send(link, "", 1, &program, program >= 0, MSG_DONTWAIT);
}

/* Returns false once the supervisor has hung up. */
static bool pass_notices(int link, int *program) {
    for (;;) {
        char notice[NOTICE_SIZE];
        size_t count = 1;
        const ssize_t size =
            socket_receive(link, notice, sizeof notice, program, &count, MSG_DONTWAIT);
        if (size <= 0 || count > 0)
            return size != 0;
        if (*notice)
            pass_notice(notice, (size_t)size);
    }
}

static int clear_up(const Reaper *reaper, int ending) {
    if (WIFSIGNALED(ending))
        log_error("the supervisor was killed by signal %d; ending the node", WTERMSIG(ending));
    sweep(&reaper->spared);
    return WIFEXITED(ending) ? WEXITSTATUS(ending) : EXIT_FAILURE;
}

int reaper_wait(const Reaper *reaper, int signal_fd, int *program) {
    struct pollfd fds[] = {{.fd = signal_fd, .events = POLLIN},
                           {.fd = reaper->link, .events = POLLIN}};
    *program = -1;
    for (bool ended = false;;) {
        int status = 0;
        for (pid_t pid = 0; !ended && (pid = waitpid(-1, &status, WNOHANG)) > 0;)
            ended = pid == reaper->supervisor;
        if (!pass_notices(reaper->link, program))
            fds[1].fd = -1;
        if (ended) {
            fd_close(program);
            return clear_up(reaper, status);
        }
        if (*program >= 0)
            return EXIT_SUCCESS;

        poll(fds, ARRAY_SIZE(fds), -1);
        struct signalfd_siginfo signal;
        while (read(signal_fd, &signal, sizeof signal) == sizeof signal)
            if (signal.ssi_signo != SIGCHLD)
                kill(reaper->supervisor, (int)signal.ssi_signo);
    }
}

void reaper_resume_supervisor(void) {
    prctl(PR_SET_NAME, SUPERVISOR_NAME);
    unsetenv(NOTIFY_VARIABLE);
}

/* Out of the reaper's group, and off the terminal, into which no service may type. */
static void become_supervisor(void) {
    setpgid(0, 0);
    AUTO_CLOSE int terminal = open("/dev/tty", O_RDONLY | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
    if (terminal >= 0)
        ioctl(terminal, TIOCNOTTY);
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    reaper_resume_supervisor();
}

void reaper_deinit(Reaper *reaper) {
    fd_close(&reaper->link);
    buffer_deinit(&reaper->spared);
}

int reaper_fork(Reaper *reaper, int *link) {
    *reaper = (Reaper){.link = -1};
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    reaper->link = ends[0];
    AUTO_CLOSE int lower = ends[1];
    list_children(&reaper->spared);
    prctl(PR_SET_CHILD_SUBREAPER, 1);

    reaper->supervisor = fork();
    if (reaper->supervisor != 0)
        return reaper->supervisor < 0 ? -errno : 1;
    reaper_deinit(reaper);
    become_supervisor();
    *link = fd_take(&lower);
    return 0;
}
