#include "agent/seccomp/workers.h"
#include "base/macros.h"
#include "base/thread.h"
#include <errno.h>
#include <semaphore.h>
#include <stdatomic.h>

enum {
    MAX_IDLE = 8,
    STACK_SIZE = 512 << 10,
};

static struct {
    int listener;
    NotificationHandler *handler;
    sem_t vacancy;
    _Atomic unsigned idle; /* workers that wait for it, and for which it has not been posted */
    pid_t last_tid;        /* the receiver's */
} workers;

static _Thread_local bool is_receiver;
static _Thread_local bool is_contended;

static bool await_turn(void) {
    for (unsigned idle = atomic_load(&workers.idle); idle < MAX_IDLE;) {
        if (atomic_compare_exchange_weak(&workers.idle, &idle, idle + 1)) {
            TEMP_FAILURE_RETRY(sem_wait(&workers.vacancy));
            return true;
        }
    }
    return false;
}

static void *work(UNUSED void *argument) {
    do {
        for (is_receiver = true; is_receiver;) {
            Notification notification;
            const int r = notification_receive(workers.listener, &notification);
            /* With the listener closed, the program's calls fail instead of waiting for ever. */
            if (r < 0 && r != -EINTR)
                _exit(EXIT_FAILURE);
            if (r < 0)
                continue;
            is_contended = workers.last_tid != notification.tid;
            workers.last_tid = notification.tid;
            workers.handler(&notification);
        }
    } while (await_turn());
    return NULL;
}

int workers_start(int listener, NotificationHandler *handler) {
    workers.listener = listener;
    workers.handler = handler;
    sem_init(&workers.vacancy, 0, 0);
    notification_prefer_one_core(listener);
    return thread_start(NULL, STACK_SIZE, work, NULL);
}

void workers_hand_over(void) {
    if (!is_receiver)
        return;
    is_receiver = false;
    for (unsigned idle = atomic_load(&workers.idle); idle > 0;) {
        if (atomic_compare_exchange_weak(&workers.idle, &idle, idle - 1)) {
            sem_post(&workers.vacancy);
            return;
        }
    }
    /* Without a receiver the program would hang, and without an agent it gets errors. */
    if (thread_start(NULL, STACK_SIZE, work, NULL) < 0)
        _exit(EXIT_FAILURE);
}

bool workers_are_contended(void) {
    return is_contended;
}
