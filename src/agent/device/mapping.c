#include "agent/device/mapping.h"
#include "agent/seccomp/task.h"
#include "agent/seccomp/workers.h"
#include "base/clock.h"
#include "base/fd.h"
#include "base/procfs.h"
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>

enum {
    LENGTH_ARGUMENT = 1,
    PROTECTION_ARGUMENT = 2,
    FD_ARGUMENT = 4,
    OFFSET_ARGUMENT = 5,
    FIRST_PAUSE_US = 20,
    LONGEST_PAUSE_US = 20000,
};

/* How long a thread that is never seen asleep gets to finish its mmap. */
static const uint64_t map_timeout = 10 * NS_PER_SECOND;

static _Atomic unsigned swap_count;

void mapping_forget_swap(OpenDevice *device) {
    const int reader = atomic_exchange(&device->swapped_pipe, -1);
    if (reader < 0)
        return;
    close(reader);
    swap_count--;
}

/* The process may have moved or copied the descriptor since. */
static int swap_back(OpenDevice *device, const Notification *notification) {
    DIR *folder = opendir(procfs_path(notification->tid, "fd").text);
    if (!folder)
        return -errno;
    int r = 0;
    for (const struct dirent *entry; r >= 0 && (entry = readdir(folder));) {
        const int fd = (int)strtol(entry->d_name, NULL, 10);
        if (entry->d_name[0] == '.' || !task_has_memfd(notification->tid, fd, device->map_inode))
            continue;
        r = task_fd_flags(notification->tid, fd);
        if (r >= 0) {
            fcntl(device->swapped_pipe, F_SETFL, r & (O_NONBLOCK | O_APPEND));
            r = notification_add_fd(notification, device->swapped_pipe, fd, r & O_CLOEXEC);
        }
    }
    closedir(folder);
    return notification_is_valid(notification) ? r : -EINTR;
}

void mapping_swap_back(const Notification *notification) {
    if (swap_count == 0)
        return;
    const pid_t tid = notification->tid;
    for (OpenDevice *device = NULL; (device = open_device_next(tid, device));) {
        if (device->swapped_pipe < 0)
            continue;
        workers_hand_over();
        atomic_compare_exchange_strong(&device->mapping_tid, &(pid_t){tid}, 0);
        pthread_mutex_lock(&device->swap_lock);
        if (device->swapped_pipe >= 0 && swap_back(device, notification) >= 0)
            mapping_forget_swap(device);
        pthread_mutex_unlock(&device->swap_lock);
    }
}

static uint64_t find_address(pid_t tid, ino_t inode) {
    FILE *maps = fopen(procfs_path(tid, "maps").text, "re");
    AUTO_FREE char *line = NULL;
    size_t room = 0;
    uint64_t found = 0;
    while (maps && !found && getline(&line, &room, maps) > 0) {
        const char *field = line;
        for (int i = 0; i < 4 && field; i++)
            field = strchr(field + 1, ' ');
        if (field && strtoull(field, NULL, 10) == inode && strstr(field, " /memfd:"))
            found = strtoull(line, NULL, 16);
    }
    if (maps)
        fclose(maps);
    return found;
}

/* Nothing tells when the call has run, or that it has failed. */
static uint64_t await_address(OpenDevice *device, const Notification *notification) {
    const uint64_t deadline = clock_now() + map_timeout;
    for (useconds_t pause = FIRST_PAUSE_US;; pause = MIN(2 * pause, LONGEST_PAUSE_US)) {
        const int number = task_syscall(notification->tid);
        const bool is_over = device->mapping_tid == 0 || clock_now() > deadline ||
                             (number != TASK_RUNNING && number != notification->number);
        const uint64_t address = find_address(notification->tid, device->map_inode);
        if (address != 0 || is_over)
            return address;
        usleep(pause);
    }
}

static int swap_in(ProgramThread *thread, int memory) {
    OpenDevice *device = thread->device;
    const Notification *notification = thread->notification;
    const int fd = (int)notification->arguments[FD_ARGUMENT];
    const int flags = task_fd_flags(notification->tid, fd);
    if (flags < 0)
        return flags;
    struct stat status;
    AUTO_CLOSE int view = fd_reopen(memory, O_RDONLY | (flags & O_NONBLOCK));
    AUTO_CLOSE int reader = program_thread_copy_fd(thread, fd);
    if (view < 0 || reader < 0 || fstat(view, &status) < 0)
        return -ENOMEM;
    device->map_inode = status.st_ino;
    device->mapping_tid = notification->tid;
    swap_count++;
    device->swapped_pipe = fd_take(&reader);
    const int r = notification_add_fd(notification, view, fd, flags & O_CLOEXEC);
    if (r < 0)
        mapping_forget_swap(device);
    else
        open_device_watch_map(device, memory);
    return MIN(r, 0);
}

int mapping_swap_in(ProgramThread *thread, int memory, const uint8_t **address) {
    const int r = swap_in(thread, memory) ?: notification_continue(thread->notification);
    if (r < 0)
        return r;
    *address = (const uint8_t *)(uintptr_t)await_address(thread->device, thread->notification);
    return *address ? 0 : -ENOMEM;
}

static int map(OpenDevice *device, const Notification *notification) {
    if (device->access_mode == O_WRONLY)
        return -EACCES;
    if (!task_belongs_to(notification->tid, device->program.pid) ||
        notification->arguments[OFFSET_ARGUMENT] != 0)
        return -EINVAL;
    if (notification->arguments[PROTECTION_ARGUMENT] & PROT_WRITE)
        return -EPERM;
    AUTO_THREAD ProgramThread *thread = program_thread_enter(device, notification);
    if (!thread)
        return -ENOMEM;
    const void *address = NULL;
    pthread_mutex_lock(&device->swap_lock);
    const int r =
        device->swapped_pipe >= 0
            ? -EBUSY
            : endpoint_map(device->endpoint, notification->arguments[LENGTH_ARGUMENT], &address);
    pthread_mutex_unlock(&device->swap_lock);
    return r;
}

void mapping_serve(const Notification *notification) {
    AUTO_DEVICE OpenDevice *device =
        open_device_find(notification->tid, (int)notification->arguments[FD_ARGUMENT]);
    if (!device) {
        notification_continue(notification);
        return;
    }
    workers_hand_over();
    const int r = map(device, notification);
    if (r < 0)
        notification_answer(notification, r);
}
