#include "bridge/blocking/helper-process.h"
#include "base/macros.h"
#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum {
    STACK_SIZE = 128 << 10
};

/* The C library's clone under its other name. ThreadSanitizer takes the usual one for a fork. */
// NOLINTNEXTLINE(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
int __clone(int (*run)(void *), void *stack, int flags, void *argument, ...);

typedef struct HelperTask {
    void (*run)(void *);
    void *argument;
    pid_t parent;
} HelperTask;

static int run_task(void *argument) {
    const HelperTask *task = argument;
    /* The bridge's other threads may die holding locks, so the helper must not go on alone. */
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() == task->parent)
        task->run(task->argument);
    return 0;
}

void helper_process_run(void (*run)(void *), void *argument) {
    _Alignas(16) char stack[STACK_SIZE];
    HelperTask task = {run, argument, getpid()};
    /* With CLONE_VFORK this thread stands still, so the helper may use its thread-local data. */
    const pid_t pid =
        __clone(run_task, stack + sizeof stack, CLONE_VM | CLONE_FILES | CLONE_VFORK, &task);
    if (pid < 0)
        run(argument);
    else
        waitpid(pid, NULL, __WALL);
}

static int await_exit(void *pidfd) {
    struct pollfd ended = {.fd = *(const int *)pidfd, .events = POLLIN};
    return TEMP_FAILURE_RETRY(poll(&ended, 1, -1)) < 0;
}

void helper_process_close_after_exit(void) {
    _Alignas(16) char stack[STACK_SIZE];
    int pidfd = (int)syscall(SYS_pidfd_open, getpid(), 0);
    if (pidfd >= 0)
        __clone(await_exit, stack + sizeof stack, CLONE_FILES | SIGCHLD, &pidfd);
}
