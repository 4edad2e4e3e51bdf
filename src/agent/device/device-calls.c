#include "agent/device/device-calls.h"
#include "agent/device/exchange.h"
#include "agent/device/given-fds.h"
#include "agent/device/mapping.h"
#include "agent/seccomp/task.h"
#include <errno.h>
#include <poll.h>

enum {
    POLL_ENTRIES_AT_ONCE = 512
};

/* The endpoint knows which ioctls read or write, and what each says to a bad pointer. */
static void run_rare(ProgramThread *thread, uint32_t request, uint64_t address) {
    MissedAnswer *answer = &thread->missed;
    const size_t size = _IOC_SIZE(request);
    const bool is_readable =
        size <= sizeof answer->argument &&
        notification_read(thread->notification, address, answer->argument, size) == 0;
    const MemoryRange same = {address, answer->argument, size};
    const bool is_usable = is_readable && (!(_IOC_DIR(request) & _IOC_READ) ||
                                           notification_write(thread->notification, &same, 1) == 0);
    if (!notification_is_valid(thread->notification))
        return;
    answer->request = request;
    answer->result =
        endpoint_ioctl(thread->device->endpoint, request, is_usable ? answer->argument : NULL);
}

/* Some of these would fail or lose their result if they ran again after a signal. */
static void serve_rare(ProgramThread *thread, uint32_t request, uint64_t address) {
    MissedAnswer *answer = &thread->missed;
    if (answer->request != request) {
        answer->request = 0;
        run_rare(thread, request, address);
    }
    if (request == BINDER_THREAD_EXIT && answer->request == request) {
        thread->exchange.unread.size = thread->exchange.delivered = 0;
        thread->has_left = true;
    }
    const MemoryRange range = {address, answer->argument, _IOC_SIZE(request)};
    if (answer->request == request && answer->result == 0 && (_IOC_DIR(request) & _IOC_READ))
        notification_write(thread->notification, &range, 1);
    if (notification_answer(thread->notification, answer->result) == 0)
        answer->request = 0;
}

static int serve_inherited(const Notification *notification, uint32_t request, uint64_t address) {
    const struct binder_version version = {BINDER_CURRENT_PROTOCOL_VERSION};
    const MemoryRange range = {address, &version, sizeof version};
    return request == BINDER_VERSION && notification_write(notification, &range, 1) == 0 ? 0
                                                                                         : -EINVAL;
}

bool device_serve_ioctl(const Notification *notification) {
    const int fd = (int)notification->arguments[0];
    const uint32_t request = (uint32_t)notification->arguments[1];
    const uint64_t address = notification->arguments[2];
    AUTO_DEVICE OpenDevice *device = open_device_find(notification->tid, fd);
    if (!device) {
        /* Another thread may have begun to map it a moment ago. */
        mapping_swap_back(notification);
        device = open_device_find(notification->tid, fd);
    }
    if (!device)
        return false;
    if (!task_belongs_to(notification->tid, device->program.pid)) {
        notification_answer(notification, serve_inherited(notification, request, address));
        return true;
    }
    device->number = fd;
    AUTO_THREAD ProgramThread *thread = program_thread_enter(device, notification);
    if (!thread) {
        notification_answer(notification, -ENOMEM);
        return true;
    }
    thread->has_left = false;
    program_thread_end_poll(thread);
    given_fds_catch_up(thread);
    if (request != BINDER_WRITE_READ) {
        serve_rare(thread, request, address);
    } else {
        thread->missed.request = 0;
        exchange_serve(thread, address);
    }
    return true;
}

static bool polls(const Notification *notification, int fd) {
    struct pollfd entries[POLL_ENTRIES_AT_ONCE];
    const size_t count = (uint32_t)notification->arguments[1];
    for (size_t done = 0; done < count; done += ARRAY_SIZE(entries)) {
        const size_t size = MIN(count - done, ARRAY_SIZE(entries));
        if (notification_read(notification, notification->arguments[0] + done * sizeof *entries,
                              entries, size * sizeof *entries) < 0)
            return false;
        for (size_t i = 0; i < size; i++)
            if (entries[i].fd == fd)
                return true;
    }
    return false;
}

static bool selects(const Notification *notification, int fd) {
    unsigned long word = 0;
    const size_t bits = CHAR_BIT * sizeof word;
    return fd < (int)notification->arguments[0] &&
           notification_read(notification, notification->arguments[1] + fd / bits * sizeof word,
                             &word, sizeof word) == 0 &&
           (word >> fd % bits & 1);
}

/*
 * Only the descriptor that was last used is looked for, since asking about each of a thousand would
 * be slow. A poll of any other is woken by the work that any thread could take.
 */
void device_serve_poll(const Notification *notification) {
    const bool is_select = notification->syscall->kind == SYSCALL_SELECT;
    for (OpenDevice *device = NULL; (device = open_device_next(notification->tid, device));) {
        const int fd = device->number;
        if (!(is_select ? selects(notification, fd) : polls(notification, fd)) ||
            task_pipe_inode(notification->tid, fd) != device->pipe_inode)
            continue;
        AUTO_THREAD ProgramThread *thread = program_thread_enter(device, notification);
        if (thread)
            program_thread_begin_poll(thread);
    }
    notification_continue(notification);
}

void device_serve_epoll_ctl(const Notification *notification) {
    AUTO_DEVICE OpenDevice *device =
        open_device_find(notification->tid, (int)notification->arguments[2]);
    if (device && task_belongs_to(notification->tid, device->program.pid)) {
        AUTO_THREAD ProgramThread *thread = program_thread_enter(device, notification);
        device->program.uses_epoll = true;
        /* From now on the level shows this thread's own work too. */
        if (thread) {
            program_thread_begin_poll(thread);
            program_thread_end_poll(thread);
        }
    }
    notification_continue(notification);
}
