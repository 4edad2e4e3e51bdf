#include "bridge/files/inspector.h"
#include "base/account.h"
#include "base/fd.h"
#include "base/macros.h"
#include "base/socket.h"
#include "bridge/files/open-file.h"
#include <fcntl.h>
#include <linux/capability.h>
#include <signal.h>
#include <sys/fsuid.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
    MAX_CHILDREN = 256,
    /* None of these overrides a file's permissions. The last is kept only if the node has it. */
    CAPABILITIES = 1 << CAP_SETUID | 1 << CAP_SETGID | 1 << CAP_SYS_PTRACE,
};

typedef struct Children {
    pid_t pids[MAX_CHILDREN];
    size_t count;
} Children;

static int requests = -1;

static int receive_fd(int socket, uint8_t *byte) {
    int fd = -1;
    size_t count = 1;
    const ssize_t n = socket_receive(socket, byte, 1, &fd, &count, 0);
    return n == 1 && count == 1 ? fd : -1;
}

bool inspector_act_as_owner(const struct stat *status) {
    setfsgid(status->st_gid);
    setfsuid(status->st_uid);
    return (uid_t)setfsuid((uid_t)-1) == status->st_uid;
}

/* The bridge gets no file that it could not overwrite already, or that its owner may not read. */
static void inspect_file(int socket) {
    uint8_t byte = 0;
    struct stat status;
    const int fd = receive_fd(socket, &byte);
    if (fstat(fd, &status) < 0 || !S_ISREG(status.st_mode) ||
        (fcntl(fd, F_GETFL) & O_ACCMODE) != O_WRONLY || !open_file_has_storage(fd) ||
        !inspector_act_as_owner(&status))
        return;
    const int reader = fd_reopen(fd, O_RDONLY);
    if (reader >= 0)
        socket_send(socket, &byte, 1, &reader, 1, 0);
}

/* The handoff, which brings the key, is among the descriptors that are closed here unread. */
static bool confine(void) {
    dup2(requests, STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);
    return prctl(PR_SET_DUMPABLE, 0) == 0 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
           account_drop_capabilities(CAPABILITIES) == 0 &&
           prctl(PR_SET_NAME, "bindermesh-insp") == 0;
}

static void reap(Children *children) {
    for (size_t i = children->count; i-- > 0;)
        if (waitpid(children->pids[i], NULL, WNOHANG) != 0)
            children->pids[i] = children->pids[--children->count];
}

static void serve(InspectorHandler *inspect_eventfds) {
    Children children = {0};
    uint8_t request;
    for (int socket; (socket = receive_fd(STDIN_FILENO, &request)) >= 0; close(socket)) {
        reap(&children);
        const pid_t pid = children.count < MAX_CHILDREN ? fork() : -1;
        if (pid > 0)
            children.pids[children.count++] = pid;
        if (pid != 0)
            continue;
        close(STDIN_FILENO);
        (request == INSPECT_FILE ? inspect_file : inspect_eventfds)(socket);
        return;
    }
    /* PR_SET_PDEATHSIG would not do, since the kernel forgets it when the fsuid changes. */
    for (size_t i = 0; i < children.count; i++)
        kill(children.pids[i], SIGKILL);
}

void inspector_start(InspectorHandler *inspect_eventfds) {
    int ends[2];
    if (geteuid() != 0 || socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return;
    const bool is_inspector = fork() == 0;
    requests = ends[is_inspector];
    close(ends[!is_inspector]);
    if (is_inspector) {
        if (confine())
            serve(inspect_eventfds);
        _exit(EXIT_SUCCESS);
    }
}

int inspector_connect(InspectorRequest request) {
    const uint8_t byte = (uint8_t)request;
    int ends[2];
    if (requests < 0 || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return -1;
    if (socket_send(requests, &byte, 1, &ends[1], 1, 0) != 1)
        fd_close(&ends[0]);
    close(ends[1]);
    return ends[0];
}

int inspector_open_for_reading(int fd) {
    uint8_t byte = 0;
    AUTO_CLOSE int socket = inspector_connect(INSPECT_FILE);
    return socket >= 0 && socket_send(socket, &byte, 1, &fd, 1, 0) == 1 ? receive_fd(socket, &byte)
                                                                        : -1;
}
