#include "agent/device/given-fds.h"
#include "agent/seccomp/task.h"
#include <fcntl.h>

static struct {
    pthread_once_t once;
    int fd;
    ino_t inode;
} placeholder = {.once = PTHREAD_ONCE_INIT, .fd = -1};

/* A pipe without a writer, on which nothing can wait. */
static void make_placeholder(void) {
    int ends[2];
    struct stat status;
    if (pipe2(ends, O_CLOEXEC) < 0)
        return;
    close(ends[1]);
    placeholder.fd = ends[0];
    placeholder.inode = fstat(ends[0], &status) == 0 ? status.st_ino : 0;
}

static void push(OpenDevice *device, Buffer *numbers, int number) {
    pthread_mutex_lock(&device->lock);
    buffer_append(numbers, &number, sizeof number);
    pthread_mutex_unlock(&device->lock);
}

static int pop(OpenDevice *device, Buffer *numbers) {
    int number = -1;
    pthread_mutex_lock(&device->lock);
    if (numbers->size > 0) {
        numbers->size -= sizeof number;
        memcpy(&number, numbers->data + numbers->size, sizeof number);
    }
    pthread_mutex_unlock(&device->lock);
    return number;
}

int given_fds_add(ProgramThread *thread, int fd) {
    OpenDevice *device = thread->device;
    int spare;
    do {
        spare = pop(device, &device->spare_numbers);
    } while (spare >= 0 && task_pipe_inode((pid_t)thread->tid, spare) != placeholder.inode);
    const int number = notification_add_fd(thread->notification, fd, spare, O_CLOEXEC);
    if (number < 0 && spare >= 0)
        push(device, &device->spare_numbers, spare);
    return number;
}

void given_fds_catch_up(ProgramThread *thread) {
    OpenDevice *device = thread->device;
    for (int number; (number = pop(device, &device->closed_numbers)) >= 0;) {
        pthread_once(&placeholder.once, make_placeholder);
        if (task_fd_flags((pid_t)thread->tid, number) < 0)
            continue;
        const int r = notification_add_fd(thread->notification, placeholder.fd, number, O_CLOEXEC);
        push(device, r < 0 ? &device->closed_numbers : &device->spare_numbers, number);
        if (r < 0)
            return;
    }
}

void given_fds_close(OpenDevice *device, int number) {
    ProgramThread *thread = program_thread_current();
    push(device, &device->closed_numbers, number);
    if (thread && thread->device == device && thread->notification)
        given_fds_catch_up(thread);
}
