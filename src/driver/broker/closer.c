#include "driver/broker/closer.h"
#include "base/fd.h"
#include <sched.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <sys/time.h>
#include <sys/wait.h>

enum {
    STACK_SIZE = 128 << 10,
    DISCARD_SIZE = 4096,
    LINGER_US = 1000,
};

typedef struct CloseJob {
    int fd;
    bool empties;
} CloseJob;

static void on_alarm(UNUSED int signal) {
}

static int run_child(void *argument) {
    /* A signal cuts a socket's lingering short. */
    const struct itimerval often = {{.tv_usec = LINGER_US}, {.tv_usec = LINGER_US}};
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm}, NULL);
    setitimer(ITIMER_REAL, &often, NULL);

    const Buffer *jobs = argument;
    for (size_t i = 0; i < jobs->size / sizeof(CloseJob); i++) {
        const CloseJob *job = (const CloseJob *)jobs->data + i;
        uint8_t bytes[DISCARD_SIZE];
        while (job->empties && recv(job->fd, bytes, sizeof bytes, MSG_DONTWAIT) > 0)
            continue;
        close(job->fd);
    }
    return 0;
}

static void start_child(User *user) {
    static _Alignas(16) uint8_t stack[STACK_SIZE]; /* each child has its own copy */
    if (user->to_close.size == 0)
        return;
    const pid_t child =
        clone(run_child, stack + sizeof stack, CLONE_FILES | SIGCHLD, &user->to_close);
    if (child < 0) {
        broker_plan_housekeeping(user->broker);
        return;
    }
    user->closer = child;
    user->closer_jobs = user->to_close.size / sizeof(CloseJob);
    buffer_deinit(&user->to_close);
}

static void add_job(User *user, CloseJob job) {
    /* Without memory the descriptor stays open, which does less harm than closing it here. */
    if (buffer_append(&user->to_close, &job, sizeof job) < 0)
        return;
    user->used[QUOTA_UNCLOSED_FILES]++;
    if (user->closer == 0)
        start_child(user);
}

void closer_close(User *user, int fd) {
    add_job(user, (CloseJob){fd, false});
}

void closer_empty_and_close(User *user, int fd) {
    add_job(user, (CloseJob){fd, true});
}

bool closer_is_full(const User *user) {
    return !user_is_trusted(user) &&
           user->used[QUOTA_UNCLOSED_FILES] >= user_limit(QUOTA_UNCLOSED_FILES);
}

int closer_open_notifier(void) {
    signal(SIGCHLD, SIG_DFL);
    return fd_open_signals((const int[]){SIGCHLD, 0});
}

void closer_run_all(Broker *broker) {
    struct signalfd_siginfo notice;
    while (read(broker->closer_notifier, &notice, sizeof notice) > 0)
        continue;
    TABLE_FOR_EACH (user, broker->users, User, by_uid) {
        if (user->closer != 0 && waitpid(user->closer, NULL, WNOHANG) == 0)
            continue;
        user->used[QUOTA_UNCLOSED_FILES] -= user->closer_jobs;
        user->closer = 0;
        user->closer_jobs = 0;
        start_child(user);
        user_settle(user);
    }
}

void closer_abandon_all(Broker *broker) {
    TABLE_FOR_EACH (user, broker->users, User, by_uid) {
        start_child(user);
        buffer_deinit(&user->to_close);
        user->used[QUOTA_UNCLOSED_FILES] = 0;
        user_settle(user);
    }
}
