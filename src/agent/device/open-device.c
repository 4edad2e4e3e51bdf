#include "agent/device/open-device.h"
#include "agent/device/mapping.h"
#include "agent/device/program-calls.h"
#include "agent/device/program-thread.h"
#include "agent/seccomp/task.h"
#include "base/fd.h"
#include "base/procfs.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/inotify.h>

/* An event's data is an open's id, with one of these in its low bits. */
typedef enum EventSource {
    EVENT_SOURCE_LISTENER,
    EVENT_SOURCE_MAPS,
    EVENT_SOURCE_PIPE,
    EVENT_SOURCE_PROCESS,
    EVENT_SOURCE_COUNT,
} EventSource;

static struct {
    pthread_mutex_t lock;
    List list; /* in order of id; each counts as a use */
    uint64_t last_id;
    int epoll;
    int inotify;
    pthread_mutex_t opening; /* held while an open is made, and taken before all other locks */
} opens = {
    .lock = PTHREAD_MUTEX_INITIALIZER,
    .list = {&opens.list, &opens.list},
    .inotify = -1,
    .opening = PTHREAD_MUTEX_INITIALIZER,
};

static int watch(int fd, uint32_t events, EventSource source, uint64_t id) {
    struct epoll_event event = {.events = events, .data.u64 = id * EVENT_SOURCE_COUNT + source};
    return epoll_ctl(opens.epoll, EPOLL_CTL_ADD, fd, &event) < 0 ? -errno : 0;
}

int open_devices_init(void) {
    opens.epoll = epoll_create1(EPOLL_CLOEXEC);
    return opens.epoll < 0 ? -errno : 0;
}

static void open_device_free(OpenDevice *device) {
    if (device->endpoint)
        endpoint_close(device->endpoint);
    program_thread_free_all(device);
    mapping_forget_swap(device);
    credentials_deinit(&device->credentials);
    fd_close(&device->pidfd);
    fd_close(&device->pipe_input);
    buffer_deinit(&device->closed_numbers);
    buffer_deinit(&device->spare_numbers);
    free(device);
}

void open_device_put(OpenDevice **device) {
    if (!*device)
        return;
    pthread_mutex_lock(&opens.lock);
    const bool is_last = --(*device)->users == 0;
    pthread_mutex_unlock(&opens.lock);
    if (is_last)
        open_device_free(*device);
    *device = NULL;
}

static int open_device_init(OpenDevice *device, const OpenRequest *request) {
    int ends[2];
    struct stat status;
    device->pidfd = (int)syscall(SYS_pidfd_open, device->program.pid, 0);
    if (device->pidfd < 0 || pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
        return -errno;
    close(ends[0]);
    device->pipe_input = ends[1];
    if (fstat(device->pipe_input, &status) < 0)
        return -errno;
    device->pipe_inode = status.st_ino;
    int r = credentials_init(&device->credentials, device->program.pid, request->is_granted);
    if (r == 0)
        r = endpoint_open_for(&device->endpoint, &device->program, request->runtime_dir,
                              request->name->context);
    return r == -ECONNREFUSED ? -ENXIO : r;
}

static int open_device_add(pid_t pid, const OpenRequest *request) {
    OpenDevice *device = malloc(sizeof *device);
    if (!device)
        return -ENOMEM;
    *device = (OpenDevice){
        .program = {.calls = &program_calls, .pid = pid},
        .credentials = {.folder = -1, .memory = -1},
        .name = *request->name,
        .pidfd = -1,
        .pipe_input = -1,
        .users = 1,
        .has_descriptor = true,
        .map_watch = -1,
        .swap_lock = PTHREAD_MUTEX_INITIALIZER,
        .swapped_pipe = -1,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .thread_left = PTHREAD_COND_INITIALIZER,
    };
    int r = open_device_init(device, request);
    pthread_mutex_lock(&opens.lock);
    device->id = ++opens.last_id;
    if (r == 0)
        r = watch(device->pidfd, EPOLLIN | EPOLLONESHOT, EVENT_SOURCE_PROCESS, device->id);
    if (r == 0)
        list_append(&opens.list, &device->entry);
    pthread_mutex_unlock(&opens.lock);
    if (r != 0)
        open_device_free(device);
    return r;
}

OpenDevice *open_device_next(pid_t tid, OpenDevice *previous) {
    const uint64_t after = previous ? previous->id : 0;
    OpenDevice *found = NULL;
    open_device_put(&previous);
    pthread_mutex_lock(&opens.lock);
    LIST_FOR_EACH (device, &opens.list, OpenDevice, entry) {
        if (!found && device->id > after && !device->has_exited &&
            task_belongs_to(tid, device->program.pid)) {
            found = device;
            device->users++;
        }
    }
    pthread_mutex_unlock(&opens.lock);
    return found;
}

/* Ends the open if nothing keeps it. Unlocks the list. */
static void settle_and_unlock(OpenDevice *device) {
    const bool is_over = device->is_claimed ? !device->has_descriptor &&
                                                  (device->map_watch < 0 || device->has_exited)
                                            : device->has_exited;
    const bool ends = is_over && list_is_linked(&device->entry);
    if (ends)
        list_unlink(&device->entry);
    pthread_mutex_unlock(&opens.lock);
    if (ends)
        open_device_put(&device);
}

static int hand_out(OpenDevice *device, const Notification *notification, int flags) {
    AUTO_CLOSE int reader = fd_reopen(device->pipe_input, O_RDONLY | O_NONBLOCK);
    if (reader < 0)
        return reader;
    fcntl(reader, F_SETFL, flags & (O_NONBLOCK | O_APPEND));
    device->access_mode = flags & O_ACCMODE;
    const int number = notification_answer_with_fd(notification, reader, flags & O_CLOEXEC);
    if (number >= 0)
        device->number = number;
    return number;
}

/* An open takes long enough for signals to interrupt it each time, so one that was is kept. */
static OpenDevice *find_unclaimed(pid_t tid, ContextId context) {
    OpenDevice *device = open_device_next(tid, NULL);
    while (device && (device->is_claimed || device->name.context != context))
        device = open_device_next(tid, device);
    return device;
}

static int claim(OpenDevice *device, const Notification *notification, int flags) {
    const int r = hand_out(device, notification, flags);
    if (r == -EINTR)
        return r;
    pthread_mutex_lock(&opens.lock);
    device->is_claimed = true;
    device->has_descriptor =
        r >= 0 && watch(device->pipe_input, EPOLLONESHOT, EVENT_SOURCE_PIPE, device->id) == 0;
    settle_and_unlock(device);
    return MIN(r, 0);
}

static int create(const Notification *notification, const OpenRequest *request) {
    const pid_t pid = task_process(notification->tid);
    if (pid < 0 || !notification_is_valid(notification))
        return pid < 0 ? pid : -EINTR;
    AUTO_DEVICE OpenDevice *device = find_unclaimed(notification->tid, request->name->context);
    if (!device) {
        const int r = open_device_add(pid, request);
        if (r < 0)
            return r;
        device = find_unclaimed(notification->tid, request->name->context);
    }
    return device ? claim(device, notification, request->flags) : -ESRCH;
}

int open_device_create(const Notification *notification, const OpenRequest *request) {
    pthread_mutex_lock(&opens.opening);
    const int r = create(notification, request);
    pthread_mutex_unlock(&opens.opening);
    return r;
}

static bool there_are_opens(void) {
    pthread_mutex_lock(&opens.lock);
    const bool any = !list_is_empty(&opens.list);
    pthread_mutex_unlock(&opens.lock);
    return any;
}

OpenDevice *open_device_find(pid_t tid, int fd) {
    const ino_t inode = there_are_opens() ? task_pipe_inode(tid, fd) : 0;
    OpenDevice *found = NULL;
    pthread_mutex_lock(&opens.lock);
    LIST_FOR_EACH (device, &opens.list, OpenDevice, entry) {
        if (device->pipe_inode == inode) {
            found = device;
            device->users++;
        }
    }
    pthread_mutex_unlock(&opens.lock);
    return found;
}

/* A user has few inotify instances, so only an agent that needs one takes it. */
void open_device_watch_map(OpenDevice *device, int memory) {
    pthread_mutex_lock(&opens.lock);
    if (opens.inotify < 0 && (opens.inotify = inotify_init1(IN_CLOEXEC | IN_NONBLOCK)) >= 0 &&
        watch(opens.inotify, EPOLLIN, EVENT_SOURCE_MAPS, 0) < 0)
        fd_close(&opens.inotify);
    device->map_watch = inotify_add_watch(opens.inotify, procfs_fd_path(memory).text,
                                          IN_CLOSE_NOWRITE | IN_ONESHOT);
    pthread_mutex_unlock(&opens.lock);
}

/* The open with that id, or else with that watch. */
static OpenDevice *find_watched(uint64_t id, int map_watch) {
    OpenDevice *found = NULL;
    pthread_mutex_lock(&opens.lock);
    LIST_FOR_EACH (device, &opens.list, OpenDevice, entry) {
        if (id ? device->id == id : device->map_watch == map_watch) {
            found = device;
            device->users++;
        }
    }
    pthread_mutex_unlock(&opens.lock);
    return found;
}

static void note_unmapped(int map_watch) {
    AUTO_DEVICE OpenDevice *device = find_watched(0, map_watch);
    if (!device)
        return;
    /* The lock keeps out a new attempt to map, after one that failed. */
    pthread_mutex_lock(&device->swap_lock);
    if (device->map_watch == map_watch) {
        mapping_forget_swap(device);
        endpoint_forget_map(device->endpoint);
        pthread_mutex_lock(&opens.lock);
        device->map_watch = -1;
        settle_and_unlock(device);
    }
    pthread_mutex_unlock(&device->swap_lock);
}

static void read_map_events(void) {
    struct inotify_event event;
    while (read(opens.inotify, &event, sizeof event) == sizeof event)
        if (event.mask & IN_CLOSE_NOWRITE)
            note_unmapped(event.wd);
}

static void note_event(uint64_t id, EventSource source) {
    AUTO_DEVICE OpenDevice *device = find_watched(id, -1);
    if (!device)
        return;
    if (source == EVENT_SOURCE_PROCESS) {
        pthread_mutex_lock(&device->swap_lock);
        mapping_forget_swap(device);
        pthread_mutex_unlock(&device->swap_lock);
    }
    endpoint_flush(device->endpoint);
    pthread_mutex_lock(&opens.lock);
    if (source == EVENT_SOURCE_PROCESS)
        device->has_exited = true;
    else
        device->has_descriptor = false;
    settle_and_unlock(device);
}

int open_devices_watch(int listener) {
    int r = watch(listener, 0, EVENT_SOURCE_LISTENER, 0);
    while (r == 0) {
        struct epoll_event event;
        if (TEMP_FAILURE_RETRY(epoll_wait(opens.epoll, &event, 1, -1)) < 0)
            return -errno;
        const EventSource source = (EventSource)(event.data.u64 % EVENT_SOURCE_COUNT);
        if (source == EVENT_SOURCE_LISTENER)
            break;
        if (source == EVENT_SOURCE_MAPS)
            read_map_events();
        else
            note_event(event.data.u64 / EVENT_SOURCE_COUNT, source);
    }
    return r;
}
