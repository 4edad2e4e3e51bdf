/*
 * To notice a fork, libzmq calls getpid each time that its threads signal or listen to each other,
 * which is a third of all the system calls of a remote call. This definition takes the place of the
 * C library's in the bridge's program, and asks the kernel once.
 */
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

static pid_t known; /* 0 until it is sure to be kept up to date */

static pid_t ask_kernel(void) {
    return (pid_t)syscall(SYS_getpid);
}

static void learn(void) {
    known = ask_kernel();
}

__attribute__((constructor)) static void start(void) {
    if (pthread_atfork(NULL, NULL, learn) == 0)
        learn();
}

/* Not instrumented: a sanitizer may call it before its own start-up is over. */
__attribute__((visibility("default"), no_sanitize("address", "thread"))) pid_t getpid(void) {
    return known ? known : ask_kernel();
}
