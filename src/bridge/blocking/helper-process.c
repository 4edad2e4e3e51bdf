#include "bridge/blocking/helper-process.h"
#include "base/macros.h"
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum {
    STACK_SIZE = 128 << 10,
    WAITER_STACK_SIZE = 32 << 10,
    LONGEST_GAP = 1 << 17,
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

/* It outlives the bridge's threads and their locks, so it makes system calls and nothing else. */
__attribute__((no_sanitize("address", "thread"))) static int close_after_exit(void *pidfd) {
    struct pollfd ended = {.fd = *(const int *)pidfd, .events = POLLIN};
    const uint64_t all_signals = UINT64_MAX;
    struct rlimit files = {0};
    /* Whoever clears up after the bridge signals its process group. */
    syscall(SYS_setsid);
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &all_signals, NULL, sizeof all_signals);
    syscall(SYS_prlimit64, 0, RLIMIT_NOFILE, NULL, &files);
    while (syscall(SYS_ppoll, &ended, 1, NULL, NULL, 0) < 0)
        continue;
    /* Descriptors are numbered from the lowest that is free, so a long gap is the end. */
    for (long fd = 0, gap = 0; (rlim_t)fd < files.rlim_cur && gap < LONGEST_GAP; fd++) {
        struct statx status;
        const bool is_known = syscall(SYS_statx, fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
                                      STATX_TYPE, &status) == 0;
        gap = is_known ? 0 : gap + 1;
        if (is_known && (S_ISSOCK(status.stx_mode) || S_ISFIFO(status.stx_mode)))
            syscall(SYS_close, fd);
    }
    return 0;
}

void helper_process_close_after_exit(void) {
    static _Alignas(16) char stack[WAITER_STACK_SIZE];
    static int pidfd = -1;
    if (pidfd >= 0)
        return;
    pidfd = (int)syscall(SYS_pidfd_open, getpid(), 0);
    if (pidfd >= 0 &&
        __clone(close_after_exit, stack + sizeof stack, CLONE_VM | CLONE_FILES, &pidfd) < 0)
        fd_close(&pidfd);
}
