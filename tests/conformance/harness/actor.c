#include "conformance/harness/actor.h"

#include "base/clock.h"
#include "conformance/harness/check.h"
#include "conformance/harness/intercepted.h"
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum {
    SHARED_SIZE = 32 << 20,
    MAX_ACTORS = 128,
    GLANCE_MS = 50,        /* how often a wait looks for a crash and at the time */
    LIFETIME_SECONDS = 120 /* ends an actor whose test has itself been killed */
};

static const int fault_signals[] = {SIGFPE, SIGILL, SIGSEGV, SIGBUS, SIGSYS};
static struct sigaction fault_actions[ARRAY_SIZE(fault_signals)];

static uint8_t *shared;
static size_t shared_used;
static Actor *actors[MAX_ACTORS];
static size_t n_actors;

long or_errno(long result) {
    return result < 0 ? -errno : result;
}

void actors_init(void) {
    shared = mmap(NULL, SHARED_SIZE + getpagesize(), PROT_READ | PROT_WRITE,
                  MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    assert_true(shared != MAP_FAILED);
    assert_return_code(mprotect(forbidden_address(), getpagesize(), PROT_NONE), errno);
    assert_return_code(prctl(PR_SET_CHILD_SUBREAPER, 1), errno);
    assert_return_code(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}), errno);
    for (size_t i = 0; i < ARRAY_SIZE(fault_signals); i++)
        sigaction(fault_signals[i], NULL, &fault_actions[i]);
}

/* Processes are reaped only here, so no pid that a test knows can be reused while it runs. */
bool actors_clear(void) {
    for (size_t i = 0; i < n_actors; i++)
        if (actors[i]->pid > 0)
            kill(actors[i]->pid, SIGKILL);

    bool clean = true;
    int status;
    for (pid_t pid; (pid = wait(&status)) > 0;) {
        for (size_t i = 0; i < n_actors; i++) {
            if (actors[i]->tid == pid && !actors[i]->ending && status != SIGKILL) {
                print_error("%s ended by itself, with wait status %#x\n", actors[i]->name, status);
                clean = false;
            }
        }
    }
    n_actors = 0;
    shared_used = 0;
    return clean;
}

void *share(const void *bytes, size_t size) {
    if (size > SHARED_SIZE - shared_used)
        fail_because("the shared memory is spent");
    uint8_t *copy = shared + shared_used;
    shared_used += ALIGN_UP(size, 16);
    return bytes ? memcpy(copy, bytes, size) : memset(copy, 0, size);
}

void *forbidden_address(void) {
    return shared + SHARED_SIZE;
}

/* In a pid name space that a test has made, /proc still has the numbers that the test knows. */
static void note_ids(Actor *self) {
    char link[32] = "", *rest = NULL;
    assert_return_code(readlink("/proc/thread-self", link, sizeof(link) - 1), errno);
    self->pid = (pid_t)strtol(link, &rest, 10);
    self->tid = (pid_t)strtol(rest + strlen("/task/"), NULL, 10);
}

static void *obey(void *argument) {
    Actor *self = argument;
    note_ids(self);
    for (;;) {
        sem_post(&self->finished);
        while (sem_wait(&self->started) < 0)
            continue;
        if (!self->task)
            return NULL;
        self->running = true;
        self->result = self->task(self);
        self->running = false;
    }
}

static long start_process(Actor *actor) {
    const pid_t pid = fork();
    if (pid != 0)
        return or_errno(pid);
    for (size_t i = 0; i < ARRAY_SIZE(fault_signals); i++)
        sigaction(fault_signals[i], &fault_actions[i], NULL);
    setenv("CMOCKA_TEST_ABORT", "1", 1);
    alarm(LIFETIME_SECONDS);
    obey(actor);
    _exit(1);
}

static long fork_task(Actor *self) {
    return start_process(self->pointer);
}

static long thread_task(Actor *self) {
    pthread_t thread;
    const int error = pthread_create(&thread, NULL, obey, self->pointer);
    return error ? -error : -pthread_detach(thread);
}

static Actor *actor_new(const char *name, const Actor *parent) {
    assert_true(n_actors < MAX_ACTORS);
    Actor *actor = SHARE(Actor, .name = name, .device.fd = -1);
    if (parent)
        actor->device = parent->device;
    sem_init(&actor->started, true, 0);
    sem_init(&actor->finished, true, 0);
    return actors[n_actors++] = actor;
}

static Actor *await_start(Actor *actor, long started) {
    if (started < 0)
        fail_because("cannot start %s: %s", actor->name, strerror((int)-started));
    actor_finish(actor, "its start");
    return actor;
}

Actor *actor_spawn(const char *name) {
    Actor *actor = actor_new(name, NULL);
    fflush(NULL);
    return await_start(actor, start_process(actor));
}

Actor *actor_add_thread(Actor *parent, const char *name) {
    Actor *actor = actor_new(name, parent);
    return await_start(actor, actor_run(parent, thread_task, 0, actor));
}

Actor *actor_fork(Actor *parent, const char *name) {
    Actor *actor = actor_new(name, parent);
    return await_start(actor, actor_run(parent, fork_task, 0, actor));
}

static bool has_ended(const Actor *actor, int timeout_ms) {
    AUTO_CLOSE int process = (int)syscall(SYS_pidfd_open, actor->pid, 0);
    return poll(&(struct pollfd){.fd = process, .events = POLLIN}, 1, timeout_ms) == 1;
}

void actor_begin(Actor *actor, Task *task, long number, void *pointer) {
    if (actor->running)
        fail_because("%s is still busy with its last task", actor->name);
    actor->task = task;
    actor->number = number;
    actor->pointer = pointer;
    sem_post(&actor->started);
}

static bool finishes_within(Actor *actor, uint64_t ms) {
    const uint64_t end = clock_now() + ms * NS_PER_MS;
    const struct timespec until = {(time_t)(end / NS_PER_SECOND), (long)(end % NS_PER_SECOND)};
    return sem_clockwait(&actor->finished, CLOCK_MONOTONIC, &until) == 0;
}

long actor_finish(Actor *actor, const char *waiting_for) {
    while (!finishes_within(actor, GLANCE_MS)) {
        if (has_ended(actor, 0))
            fail_because("%s died, waiting for %s", actor->name, waiting_for);
        check_time(actor->name, waiting_for);
    }
    return actor->result;
}

long actor_run(Actor *actor, Task *task, long number, void *pointer) {
    actor_begin(actor, task, number, pointer);
    return actor_finish(actor, "a step that should not block");
}

bool actor_is_running(const Actor *actor) {
    return actor->running;
}

/* Whether the thread exists, and its line in /proc, "TID (PROGRAM) STATE ...", holds this text. */
static bool status_has(const Actor *actor, const char *text) {
    char path[64], line[64] = "";
    snprintf(path, sizeof(path), "/proc/%d/task/%d/stat", actor->pid, actor->tid);
    AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
    return fd >= 0 && read(fd, line, sizeof(line) - 1) > 0 && strstr(line, text);
}

void actor_await_sleep(Actor *actor) {
    while (!(actor->running && status_has(actor, ") S") &&
             intercepted_thread_waits(actor->pid, actor->tid) && actor->running)) {
        if (sem_trywait(&actor->finished) == 0)
            fail_because("%s should wait, but returned %ld", actor->name, actor->result);
        check_again_soon(actor->name, "sleep");
    }
}

static void ignore_signal(UNUSED int number) {
}

static long catch_task(Actor *self) {
    const struct sigaction action = {.sa_handler = ignore_signal, .sa_flags = (int)self->number};
    return or_errno(sigaction(SIGUSR1, &action, NULL));
}

void actor_catch_signals(Actor *actor, int flags) {
    assert_int_equal(actor_run(actor, catch_task, flags, NULL), 0);
}

long actor_interrupt(Actor *actor) {
    do {
        check_time(actor->name, "a signal to interrupt it");
        tgkill(actor->pid, actor->tid, SIGUSR1);
    } while (!finishes_within(actor, GLANCE_MS));
    return actor->result;
}

static long exec_task(UNUSED Actor *self) {
    unsetenv("LD_PRELOAD"); /* built with a sanitizer, it may not load into a plain program */
    return or_errno(execlp("sleep", "sleep", "120", (char *)NULL));
}

void actor_exec(Actor *actor) {
    note("%s runs another program", actor->name);
    actor_begin(actor, exec_task, 0, NULL);
    while (!status_has(actor, "(sleep) S"))
        check_again_soon(actor->name, "its new program");
}

void actor_end_thread(Actor *actor) {
    note("%s ends", actor->name);
    actor_begin(actor, NULL, 0, NULL);
    while (status_has(actor, ""))
        check_again_soon(actor->name, "its end");
}

static void await_end(Actor *actor) {
    while (!has_ended(actor, GLANCE_MS))
        check_time(actor->name, "the end of its process");
}

void actor_kill(Actor *actor) {
    note("%s is killed", actor->name);
    kill(actor->pid, SIGKILL);
    await_end(actor);
}

int actor_end(Actor *actor, Task *task, long number, void *pointer) {
    actor->ending = true;
    actor_begin(actor, task, number, pointer);
    while (!has_ended(actor, 1)) {
        if (sem_trywait(&actor->finished) == 0)
            fail_because("%s should have ended, but returned %ld", actor->name, actor->result);
        check_time(actor->name, "the end of its process");
    }
    siginfo_t end;
    assert_return_code(waitid(P_PID, actor->pid, &end, WEXITED | WNOWAIT), errno);
    return end.si_code == CLD_EXITED ? W_EXITCODE(end.si_status, 0) : end.si_status;
}
