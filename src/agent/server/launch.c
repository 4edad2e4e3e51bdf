#include "agent/server/launch.h"
#include "agent/seccomp/filter.h"
#include "agent/server/server.h"
#include "attach/attach.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/socket.h"
#include "driver/abi.h"
#include <errno.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

enum {
    EXIT_CANNOT_RUN = 127
};

static int probe_agent(void) {
    struct binder_version version;
    return TEMP_FAILURE_RETRY(ioctl(SERVER_PROBE_FD, BINDER_VERSION, &version)) < 0 ? -errno : 0;
}

/* The agent is not the program's child, since the program may wait for all of those. */
static void spawn_agent(int channel) {
    server_exec_detached("serve", channel);
    _exit(EXIT_CANNOT_RUN);
}

/* Returns a socket to the new agent. */
static int start_agent(void) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    AUTO_CLOSE int ours = ends[0];
    const pid_t child = fork();
    if (child == 0)
        spawn_agent(ends[1]);
    const int error = errno;
    close(ends[1]);
    if (child < 0)
        return -error;
    TEMP_FAILURE_RETRY(waitpid(child, NULL, 0));
    pid_t agent;
    if (TEMP_FAILURE_RETRY(recv(ours, &agent, sizeof agent, 0)) != sizeof agent)
        return -ECHILD;
    /* Yama would let only an ancestor read this process. */
    prctl(PR_SET_PTRACER, agent, 0, 0, 0);
    return fd_take(&ours);
}

static const char *explain_filter(int error) {
    switch (error) {
    case -EBUSY:
        return "another supervisor already receives this process's system calls, and Linux allows "
               "only one; start the program outside that sandbox";
    case -EPERM:
    case -EACCES:
        return "a sandbox forbids seccomp filters; allow the system calls seccomp and prctl";
    case -ENOSYS:
    case -EINVAL:
        return "the kernel or a sandbox offers no seccomp user notification; use Linux 5.9 or "
               "later with CONFIG_SECCOMP_FILTER, and allow the system call seccomp";
    default:
        return strerror(-error);
    }
}

static const char *explain_probe(int error) {
    if (error != -EPERM)
        return explain_filter(error);
    return "the agent may not reach the program's memory and descriptors; set "
           "kernel.yama.ptrace_scope to 1 or 0, and in a sandbox allow process_vm_readv, "
           "process_vm_writev and pidfd_getfd (in a container: --cap-add SYS_PTRACE)";
}

/* Gives NULL, or why it cannot be done and what to do about it. */
static const char *intercept(void) {
    if (probe_agent() == 0)
        return NULL;
    if (access("/proc/self/maps", R_OK) < 0)
        return "the agent needs /proc; mount it";
    AUTO_CLOSE int channel = start_agent();
    if (channel < 0)
        return channel == -ECHILD ? "the agent did not start; install bindermesh again"
                                  : strerror(-channel);
    int listener = filter_install();
    if (listener < 0)
        return explain_filter(listener);
    const ssize_t sent = socket_send(channel, "", 1, &listener, 1, 0);
    fd_close(&listener);
    const int r = sent < 0 ? (int)sent : probe_agent();
    return r < 0 ? explain_probe(r) : NULL;
}

int launch_program(const char *path, char **arguments) {
    const char *obstacle = attach_drop_preload() < 0 ? strerror(ENOMEM) : intercept();
    if (obstacle) {
        log_error("cannot intercept %s: %s. Or else use a dynamic glibc build of it, or a node "
                  "with `driver = kernel`",
                  path, obstacle);
        return EXIT_FAILURE;
    }
    execvp(path, arguments);
    log_error("cannot run %s: %s", path, strerror(errno));
    return EXIT_CANNOT_RUN;
}

int launch_serve(int channel) {
    char runtime_dir[PATH_MAX];
    const pid_t pid = getpid();
    const int r = paths_find_runtime_dir(runtime_dir);
    if (r < 0 || send(channel, &pid, sizeof pid, MSG_NOSIGNAL) < 0)
        return r ?: -errno;
    char byte;
    int listener = -1;
    size_t count = 1;
    const ssize_t got = socket_receive(channel, &byte, 1, &listener, &count, 0);
    close(channel);
    return got <= 0 || count != 1 ? -EPIPE : server_run(listener, runtime_dir, false);
}
