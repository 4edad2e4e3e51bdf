#include "agent/seccomp/notification.h"
#include "base/macros.h"
#include <errno.h>
#include <linux/seccomp.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

/* What the headers of Linux 5.4 lack. */
typedef struct AddFd {
    uint64_t id;
    uint32_t flags;
    uint32_t fd;
    uint32_t number;
    uint32_t number_flags;
} AddFd;

#define NOTIFY_ID_VALID SECCOMP_IOW(2, uint64_t)
#define NOTIFY_ADD_FD SECCOMP_IOW(3, AddFd)
#define NOTIFY_SET_FLAGS SECCOMP_IOW(4, uint64_t)

enum {
    ANSWER_CONTINUE = 1 << 0,
    ADD_FD_AT_NUMBER = 1 << 0,
    ADD_FD_AND_ANSWER = 1 << 1, /* Linux 5.14 */
    SYNC_WAKE_UP = 1 << 0,      /* Linux 6.6 */
    MAX_RANGES = 3,
    USUAL_TEXT_SIZE = 256,
};

static int result_of(int value) {
    if (value >= 0)
        return value;
    return errno == ENOENT || errno == ESRCH || errno == EINPROGRESS ? -EINTR : -errno;
}

void notification_prefer_one_core(int listener) {
    ioctl(listener, NOTIFY_SET_FLAGS, (unsigned long)SYNC_WAKE_UP);
}

int notification_receive(int listener, Notification *notification) {
    struct seccomp_notif received = {0};
    const int r = result_of(ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &received));
    if (r < 0)
        return r;
    *notification = (Notification){
        .listener = listener,
        .id = received.id,
        .tid = (pid_t)received.pid,
        .number = received.data.nr,
        .syscall = syscall_find(received.data.arch, received.data.nr),
        .is_native = received.data.arch == syscall_architecture(0),
    };
    for (size_t i = 0; i < ARRAY_SIZE(notification->arguments); i++)
        notification->arguments[i] =
            notification->is_native ? received.data.args[i] : (uint32_t)received.data.args[i];
    return 0;
}

bool notification_is_valid(const Notification *notification) {
    return TEMP_FAILURE_RETRY(ioctl(notification->listener, NOTIFY_ID_VALID, &notification->id)) ==
           0;
}

static int respond(const Notification *notification, struct seccomp_notif_resp response) {
    response.id = notification->id;
    return result_of((int)TEMP_FAILURE_RETRY(
        ioctl(notification->listener, SECCOMP_IOCTL_NOTIF_SEND, &response)));
}

int notification_answer(const Notification *notification, int64_t result) {
    return respond(notification, (struct seccomp_notif_resp){.val = MAX(result, 0),
                                                             .error = (int32_t)MIN(result, 0)});
}

int notification_continue(const Notification *notification) {
    return respond(notification, (struct seccomp_notif_resp){.flags = ANSWER_CONTINUE});
}

static int add_fd(const Notification *notification, AddFd request) {
    request.id = notification->id;
    return result_of(ioctl(notification->listener, NOTIFY_ADD_FD, &request));
}

int notification_add_fd(const Notification *notification, int fd, int number, int flags) {
    return add_fd(notification, (AddFd){.flags = number < 0 ? 0 : ADD_FD_AT_NUMBER,
                                        .fd = fd,
                                        .number = MAX(number, 0),
                                        .number_flags = flags});
}

int notification_answer_with_fd(const Notification *notification, int fd, int flags) {
    int r =
        add_fd(notification, (AddFd){.flags = ADD_FD_AND_ANSWER, .fd = fd, .number_flags = flags});
    if (r == -EINVAL && (r = notification_add_fd(notification, fd, -1, flags)) >= 0)
        notification_answer(notification, r);
    return r;
}

static struct iovec remote_range(uint64_t address, size_t size) {
    return (struct iovec){(void *)(uintptr_t)address, size};
}

size_t notification_read_some(const Notification *notification, uint64_t address, void *to,
                              size_t size) {
    const struct iovec local = {to, size};
    const struct iovec remote = remote_range(address, size);
    const ssize_t got =
        size > 0 ? process_vm_readv(notification->tid, &local, 1, &remote, 1, 0) : 0;
    return (size_t)MAX(got, 0);
}

int notification_read(const Notification *notification, uint64_t address, void *to, size_t size) {
    return notification_read_some(notification, address, to, size) == size ? 0 : -EFAULT;
}

int notification_read_text(const Notification *notification, uint64_t address, char *to,
                           size_t room) {
    size_t got = notification_read_some(notification, address, to, MIN(room, USUAL_TEXT_SIZE));
    if (got == USUAL_TEXT_SIZE && !memchr(to, '\0', got))
        got = notification_read_some(notification, address, to, room);
    return memchr(to, '\0', got) ? 0 : -EFAULT;
}

int notification_write(const Notification *notification, const MemoryRange *ranges, size_t count) {
    struct iovec local[MAX_RANGES];
    struct iovec remote[MAX_RANGES];
    size_t used = 0;
    size_t size = 0;
    for (size_t i = 0; i < count && i < MAX_RANGES; i++) {
        if (ranges[i].size == 0)
            continue;
        local[used] = (struct iovec){(void *)ranges[i].bytes, ranges[i].size};
        remote[used++] = remote_range(ranges[i].address, ranges[i].size);
        size += ranges[i].size;
    }
    if (!notification_is_valid(notification))
        return -EINTR;
    if (size == 0)
        return 0;
    return process_vm_writev(notification->tid, local, used, remote, used, 0) == (ssize_t)size
               ? 0
               : -EFAULT;
}
