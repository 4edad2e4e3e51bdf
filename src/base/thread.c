#include "base/thread.h"
#include "base/macros.h"
#include <errno.h>
#include <signal.h>

/* A fault while its signal is blocked would kill the process without running its crash handler. */
static const int faults[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGSYS, SIGTRAP};

int thread_start(pthread_t *thread, size_t stack_size, void *(*run)(void *), void *argument) {
    pthread_attr_t attributes;
    sigset_t blocked;
    sigfillset(&blocked);
    for (size_t i = 0; i < ARRAY_SIZE(faults); i++)
        sigdelset(&blocked, faults[i]);
    pthread_attr_init(&attributes);
    if (stack_size > 0)
        pthread_attr_setstacksize(&attributes, stack_size);
    int error = pthread_attr_setsigmask_np(&attributes, &blocked);
    if (error == 0)
        error = pthread_create(thread, &attributes, run, argument);
    /* The program's thread-local data are taken out of the stack, and may need more. */
    if (error == EINVAL && stack_size > 0) {
        pthread_attr_setstacksize(&attributes, stack_size << 6);
        error = pthread_create(thread, &attributes, run, argument);
    }
    pthread_attr_destroy(&attributes);
    return -error;
}
