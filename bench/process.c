#include "process.h"

#include "base/paths.h"
#include "die.h"
#include <libgen.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>

enum {
    ANSWER_SECONDS = 120
};

const char *process_locate(char path[PATH_MAX], const char *name) {
    char self[PATH_MAX] = {0};
    must_libc(readlink("/proc/self/exe", self, sizeof(self) - 1), "find this program");
    must(paths_join(path, dirname(dirname(self)), name), "name a program");
    return path;
}

pid_t process_start(const char *const *arguments, const int fds[3]) {
    const pid_t parent = getpid();
    const pid_t pid = must_libc(fork(), "start a process");
    if (pid > 0)
        return pid;
    if (prctl(PR_SET_PDEATHSIG, SIGTERM) < 0 || getppid() != parent)
        _exit(EXIT_FAILURE);
    for (int fd = 0; fd < 3; fd++)
        if (fds[fd] >= 0)
            dup2(fds[fd], fd);
    execvp(arguments[0], (char *const *)arguments);
    log_error("cannot run %s: %s", arguments[0], strerror(errno));
    _exit(EXIT_FAILURE);
}

bool process_wait(pid_t pid) {
    int status;
    must_libc(TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)), "wait for a process");
    return status == 0;
}

void process_pin(void) {
    cpu_set_t cores;
    CPU_ZERO(&cores);
    const int core = must_libc(sched_getcpu(), "learn the core");
    CPU_SET(core, &cores);
    must_libc(sched_setaffinity(0, sizeof(cores), &cores), "keep to one core");
}

void process_limit_files(uint64_t limit) {
    struct rlimit files;
    must_libc(getrlimit(RLIMIT_NOFILE, &files), "learn the limit on open files");
    files.rlim_cur = MIN(limit, files.rlim_max);
    must_libc(setrlimit(RLIMIT_NOFILE, &files), "set the limit on open files");
}

Worker worker_start(const char *const *arguments) {
    int ends[2];
    must_libc(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends), "make a socket pair");
    const pid_t pid = process_start(arguments, (int[]){ends[1], STDERR_FILENO, -1});
    close(ends[1]);
    return (Worker){.pid = pid, .socket = ends[0]};
}

void worker_stop(Worker *worker) {
    fd_close(&worker->socket);
    if (!process_wait(worker->pid))
        die("a worker failed");
}

void worker_send(const Worker *worker, const Order *order) {
    must_libc(send(worker->socket, order, sizeof(*order), MSG_NOSIGNAL), "reach a worker");
}

const Outcome *worker_receive(const Worker *worker) {
    static Outcome outcome;
    struct pollfd readable = {.fd = worker->socket, .events = POLLIN};
    if (must_libc(poll(&readable, 1, ANSWER_SECONDS * 1000), "wait for a worker") == 0)
        die("a worker did not answer in %d seconds", ANSWER_SECONDS);
    if (recv(worker->socket, &outcome, sizeof(outcome), 0) != sizeof(outcome))
        die("a worker ended before it had answered");
    return &outcome;
}

const Outcome *worker_ask(const Worker *worker, const Order *order) {
    worker_send(worker, order);
    return worker_receive(worker);
}

uint64_t workers_ask(const Worker *workers, size_t count, const Order *order) {
    uint64_t last = 0;
    for (size_t i = 0; i < count; i++)
        worker_send(&workers[i], order);
    for (size_t i = 0; i < count; i++) {
        const uint64_t finished = worker_receive(&workers[i])->finished;
        last = MAX(last, finished);
    }
    return last;
}
