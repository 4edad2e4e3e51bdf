#include "agent/device/program-thread.h"
#include "agent/seccomp/task.h"
#include "agent/seccomp/workers.h"
#include <errno.h>

TABLE_DEFINE(program_thread_table, ProgramThread, tid, by_tid)

static _Thread_local ProgramThread *current;

static ProgramThread *program_thread_new(OpenDevice *device, pid_t tid) {
    ProgramThread *thread = malloc(sizeof *thread);
    if (!thread)
        return NULL;
    *thread = (ProgramThread){.device = device, .tid = tid, .poll_syscall = -1, .pidfd = -1};
    if (program_thread_table_add(&device->threads, thread))
        return thread;
    free(thread);
    return NULL;
}

static void program_thread_free(ProgramThread *thread) {
    program_thread_table_remove(&thread->device->threads, thread);
    fd_close(&thread->pidfd);
    buffer_deinit(&thread->exchange.unconfirmed);
    buffer_deinit(&thread->exchange.unread);
    free(thread);
}

/* Threads mostly end without a word, and each would keep a descriptor of the agent's. */
static void free_ended_threads(OpenDevice *device) {
    TABLE_FOR_EACH (thread, device->threads, ProgramThread, by_tid)
        if (thread->workers == 0 && thread->poll_syscall < 0 &&
            !task_belongs_to((pid_t)thread->tid, device->program.pid))
            program_thread_free(thread);
}

ProgramThread *program_thread_enter(OpenDevice *device, const Notification *notification) {
    pthread_mutex_lock(&device->lock);
    ProgramThread *thread = program_thread_table_find(device->threads, notification->tid);
    if (!thread) {
        free_ended_threads(device);
        thread = program_thread_new(device, notification->tid);
    }
    if (thread) {
        thread->workers++;
        if (thread->is_served) {
            pthread_mutex_unlock(&device->lock);
            workers_hand_over();
            endpoint_interrupt(device->endpoint, notification->tid);
            pthread_mutex_lock(&device->lock);
        }
        while (thread->is_served)
            pthread_cond_wait(&device->thread_left, &device->lock);
        thread->is_served = true;
        thread->notification = notification;
    }
    pthread_mutex_unlock(&device->lock);
    return current = thread;
}

void program_thread_leave(ProgramThread **thread) {
    if (!*thread)
        return;
    OpenDevice *device = (*thread)->device;
    pthread_mutex_lock(&device->lock);
    (*thread)->is_served = false;
    (*thread)->notification = NULL;
    if (--(*thread)->workers > 0)
        pthread_cond_broadcast(&device->thread_left);
    else if ((*thread)->has_left)
        program_thread_free(*thread);
    pthread_mutex_unlock(&device->lock);
    current = *thread = NULL;
}

ProgramThread *program_thread_current(void) {
    return current;
}

bool program_thread_has_returned(const ProgramThread *thread) {
    pthread_mutex_lock(&thread->device->lock);
    const bool has_returned = thread->workers > 1;
    pthread_mutex_unlock(&thread->device->lock);
    return has_returned;
}

int program_thread_copy_fd(ProgramThread *thread, int fd) {
    int copy = thread->pidfd < 0 ? -ESRCH : task_copy_fd(thread->pidfd, fd);
    if (copy == -ESRCH) {
        fd_close(&thread->pidfd);
        thread->pidfd = task_open((pid_t)thread->tid, thread->device->program.pid);
        copy = thread->pidfd < 0 ? thread->pidfd : task_copy_fd(thread->pidfd, fd);
    }
    return copy;
}

/* Starts to serve a thread whose poll has returned unseen, if there is one. */
static ProgramThread *enter_former_poller(OpenDevice *device) {
    ProgramThread *found = NULL;
    pthread_mutex_lock(&device->lock);
    TABLE_FOR_EACH (thread, device->threads, ProgramThread, by_tid) {
        if (found || thread->workers > 0 || thread->poll_syscall < 0)
            continue;
        const int number = task_syscall((pid_t)thread->tid);
        if (number != TASK_RUNNING && number != thread->poll_syscall) {
            found = thread;
            thread->workers++;
            thread->is_served = true;
        }
    }
    pthread_mutex_unlock(&device->lock);
    return current = found;
}

/* All pollers share one pipe, so work for a former one would wake this one. */
void program_thread_begin_poll(ProgramThread *thread) {
    for (ProgramThread *former; (former = enter_former_poller(thread->device));) {
        program_thread_end_poll(former);
        program_thread_leave(&former);
    }
    current = thread;
    thread->poll_syscall = thread->notification->number;
    endpoint_poll_begin(thread->device->endpoint, POLL_NEEDS_LEVEL);
}

void program_thread_end_poll(ProgramThread *thread) {
    if (thread->poll_syscall < 0)
        return;
    thread->poll_syscall = -1;
    endpoint_poll_end(thread->device->endpoint, false);
}

void program_thread_free_all(OpenDevice *device) {
    TABLE_FOR_EACH (thread, device->threads, ProgramThread, by_tid)
        program_thread_free(thread);
}
