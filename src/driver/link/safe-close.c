#include "driver/link/safe-close.h"
#include "base/macros.h"
#include "base/thread.h"
#include "driver/abi.h"
#include <sched.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <sys/syscall.h>

static void *hold_copies(void *argument) {
    pthread_barrier_t *barrier = argument;
    /* The first way closes nothing, and is allowed in containers that forbid the second. */
    if (syscall(SYS_close_range, ~0U, ~0U, CLOSE_RANGE_UNSHARE) < 0)
        unshare(CLONE_FILES);
    pthread_barrier_wait(barrier); /* we have the copies */
    pthread_barrier_wait(barrier); /* and now no others are left */
    return NULL;
}

static bool is_socket(int fd) {
    int type;
    socklen_t size = sizeof type;
    return getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &size) == 0;
}

static void (*delegate)(int fd);
const CloseQuota *safe_close_quota;

void safe_close_delegate(void (*take)(int fd)) {
    delegate = take;
}

bool safe_close_is_delegated(void) {
    return delegate != NULL;
}

void safe_close(const int *fds, size_t count) {
    if (delegate) {
        for (size_t i = 0; i < count; i++)
            delegate(fds[i]);
        return;
    }
    bool may_block = false;
    for (size_t i = 0; i < count && !may_block; i++)
        may_block = is_socket(fds[i]);

    pthread_t holder;
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, NULL, 2);
    const bool held = may_block && thread_start(&holder, 0, hold_copies, &barrier) == 0;
    if (held)
        pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < count; i++)
        close(fds[i]);
    if (held) {
        pthread_barrier_wait(&barrier);
        pthread_join(holder, NULL);
    }
    pthread_barrier_destroy(&barrier);
}

void safe_close_from(uid_t sender, const int *fds, size_t count) {
    if (!safe_close_quota) {
        safe_close(fds, count);
        return;
    }
    for (size_t i = 0; i < count; i++)
        safe_close_quota->close(&(int){fds[i]}, sender);
}
