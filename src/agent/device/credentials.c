#include "agent/device/credentials.h"
#include "agent/seccomp/task.h"
#include "base/file.h"
#include "base/paths.h"
#include "base/procfs.h"
#include "base/socket.h"
#include "driver/link/hello.h"
#include "driver/link/identity.h"
#include "driver/link/program.h"
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

enum {
    CHILD_STACK_SIZE = 256 << 10,
    MAX_GROUPS = 1024,
    STATUS_LIMIT = 1 << 20,
};

int credentials_init(Credentials *credentials, pid_t pid, bool is_granted) {
    *credentials = (Credentials){.pid = pid, .memory = -1, .is_granted = is_granted};
    credentials->folder = open(procfs_folder(pid).text, O_PATH | O_CLOEXEC);
    if (credentials->folder >= 0)
        credentials->memory = openat(credentials->folder, "mem", O_ACCMODE | O_CLOEXEC);
    return credentials->memory < 0 ? -errno : 0;
}

void credentials_deinit(Credentials *credentials) {
    fd_close(&credentials->folder);
    fd_close(&credentials->memory);
}

/* The folder of a process that has been reaped seems to be root's, but has nothing in it. */
static int read_owner(const Credentials *credentials, struct stat *status) {
    if (fstat(credentials->folder, status) < 0 ||
        (status->st_uid == 0 && faccessat(credentials->folder, "stat", F_OK, 0) < 0))
        return -ESRCH;
    return 0;
}

uid_t credentials_uid(const Credentials *credentials, uid_t fallback) {
    struct stat status;
    return read_owner(credentials, &status) < 0 ? fallback : status.st_uid;
}

/* In memory that the child shares. */
typedef struct UserChild {
    const Credentials *credentials;
    UserJob *job;
    gid_t groups[MAX_GROUPS];
    size_t group_count;
    int result;
    _Alignas(max_align_t) uint8_t data[];
} UserChild;

static void read_groups(UserChild *child) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (file_read(procfs_path(child->credentials->pid, "status").text, STATUS_LIMIT, &text) < 0)
        return;
    const char *at = procfs_after((char *)text.data, "\nGroups:");
    while (child->group_count < MAX_GROUPS &&
           procfs_next_number(&at, &child->groups[child->group_count]))
        child->group_count++;
}

/* The C library's functions would wait for the threads that this child does not have. */
static int become_user(const UserChild *child) {
    /* A user name space may forbid this to all its processes. */
    if (syscall(SYS_setgroups, child->group_count, child->groups) < 0 && errno != EPERM)
        return -errno;
    struct stat owner;
    if (read_owner(child->credentials, &owner) < 0 ||
        syscall(SYS_setresgid, owner.st_gid, owner.st_gid, owner.st_gid) < 0 ||
        syscall(SYS_setresuid, owner.st_uid, owner.st_uid, owner.st_uid) < 0)
        return -EPERM;
    /* It shares the agent's descriptors, which that user must not reach. */
    if (prctl(PR_SET_DUMPABLE, 0) < 0 || prctl(PR_SET_PDEATHSIG, SIGKILL) < 0)
        return -errno;
    return 0;
}

static int run_child(void *argument) {
    UserChild *child = argument;
    child->result = become_user(child) ?: child->job(child->data);
    syscall(SYS_exit, 0);
    return 0;
}

int credentials_run(const Credentials *credentials, UserJob *job, void *data, size_t size) {
    struct stat owner;
    if (read_owner(credentials, &owner) < 0)
        return -ESRCH;
    if (owner.st_uid == geteuid())
        return job(data);

    const size_t whole = ALIGN_UP(sizeof(UserChild) + size, 16) + CHILD_STACK_SIZE;
    UserChild *child = mmap(NULL, whole, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (child == MAP_FAILED)
        return -errno;
    *child = (UserChild){.credentials = credentials, .job = job, .result = -ECHILD};
    memcpy(child->data, data, size);
    read_groups(child);
    const pid_t pid = clone(run_child, (uint8_t *)child + whole, CLONE_FILES, child);
    if (pid < 0)
        child->result = -errno;
    else
        TEMP_FAILURE_RETRY(waitpid(pid, NULL, __WCLONE));
    const int r = child->result;
    memcpy(data, child->data, size);
    munmap(child, whole);
    return r;
}

typedef struct Introduction {
    const Credentials *credentials;
    const char *folder;
    const char *name;
    uid_t listener;
} Introduction;

/* It waits for the answer, since the broker watches the process that connected until then. */
static int introduce(void *data) {
    const Introduction *introduction = data;
    AUTO_CLOSE int socket = socket_connect(introduction->folder, introduction->name, SOCK_STREAM);
    if (socket < 0)
        return socket;
    if (introduction->listener != ANY_LISTENER && socket_peer(socket).uid != introduction->listener)
        return fd_take(&socket);
    Welcome welcome;
    const Hello hello = {.kind = HELLO_PROGRAM, .subject = introduction->credentials->pid};
    const int r = hello_send(socket, hello, introduction->credentials->memory)
                      ?: hello_receive(socket, &welcome, NULL, 0);
    return r < 0 ? r : fd_take(&socket);
}

int credentials_connect(const Credentials *credentials, const char *runtime_dir, uid_t listener) {
    Introduction introduction = {credentials, runtime_dir, RUNTIME_BROKER_SOCKET, listener};
    char path[PATH_MAX];
    AUTO_CLOSE int socket_file = -1;
    if (credentials->is_granted) {
        if (paths_join(path, runtime_dir, RUNTIME_BROKER_SOCKET) < 0)
            return -ENAMETOOLONG;
        socket_file = open(path, O_PATH | O_CLOEXEC);
        if (socket_file < 0)
            return -errno;
        snprintf(path, sizeof path, "%d", socket_file);
        introduction.folder = "/proc/self/fd";
        introduction.name = path;
    }
    return credentials_run(credentials, introduce, &introduction, sizeof introduction);
}

static int prove(void *data) {
    return identity_send_own_pair(*(Link **)data);
}

int credentials_prove_uid(const Credentials *credentials, Link *link) {
    return credentials_run(credentials, prove, &link, sizeof(Link *));
}
