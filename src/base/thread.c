#include "base/thread.h"
#include "base/macros.h"
#include <errno.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>

/* A fault while its signal is blocked would kill the process without running its crash handler. */
static const int faults[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGSYS, SIGTRAP};

/* Every sanitizer's runtime has this function. */
__attribute__((weak, visibility("default"))) void __sanitizer_print_stack_trace(void);

typedef struct Start {
    void *(*run)(void *);
    void *argument;
    sem_t has_begun;
} Start;

static void *begin(void *argument) {
    Start *start = argument;
    void *(*run)(void *) = start->run;
    void *own_argument = start->argument;
    sem_post(&start->has_begun);
    return run(own_argument);
}

/* A sanitizer holds locks while it sets a thread up, and a child forked just then would hang. */
static int create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                  void *argument) {
    if (!__sanitizer_print_stack_trace)
        return pthread_create(thread, attributes, run, argument);
    Start start = {.run = run, .argument = argument};
    sem_init(&start.has_begun, 0, 0);
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    const int error = pthread_create(thread, attributes, begin, &start);
    if (error == 0)
        TEMP_FAILURE_RETRY(sem_wait(&start.has_begun));
    pthread_setcancelstate(cancel_state, NULL);
    sem_destroy(&start.has_begun);
    return error;
}

/*
 * In a child, glibc hands out the stacks of the parent's threads again, and gcc's ThreadSanitizer
 * dies of meeting a thread's address twice. So each generation asks for more than the one before.
 */
static size_t unused_stack_size(size_t size) {
    static _Atomic pid_t process;
    static _Atomic size_t generation;
    if (atomic_exchange(&process, getpid()) != getpid())
        generation++;
    return MAX(size, (size_t)2 << 20) + generation * ((size_t)64 << 10);
}

int thread_start(pthread_t *thread, size_t stack_size, void *(*run)(void *), void *argument) {
    /* The mask is inherited, since one in the attributes would take memory from malloc. */
    sigset_t blocked;
    sigset_t previous;
    sigfillset(&blocked);
    for (size_t i = 0; i < ARRAY_SIZE(faults); i++)
        sigdelset(&blocked, faults[i]);
    pthread_sigmask(SIG_SETMASK, &blocked, &previous);

    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_t detached;
    if (!thread) {
        thread = &detached;
        pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    }
    if (stack_size > 0)
        pthread_attr_setstacksize(&attributes, __sanitizer_print_stack_trace
                                                   ? unused_stack_size(stack_size)
                                                   : stack_size);
    int error = create(thread, &attributes, run, argument);
    /* The program's thread-local data are taken out of the stack, and may need more. */
    if (error == EINVAL && stack_size > 0) {
        pthread_attr_setstacksize(&attributes, stack_size << 6);
        error = create(thread, &attributes, run, argument);
    }
    pthread_attr_destroy(&attributes);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    return -error;
}

static void *do_nothing(void *argument) {
    return argument;
}

/* glibc keeps the stack of a thread that has ended, with all that it had allocated for it. */
void thread_prepare(size_t stack_size) {
    pthread_t thread;
    if (thread_start(&thread, stack_size, do_nothing, NULL) == 0)
        pthread_join(thread, NULL);
}

void condition_init_monotonic(pthread_cond_t *condition) {
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(condition, &monotonic);
}
