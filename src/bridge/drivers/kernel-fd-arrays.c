#include "bridge/drivers/kernel-fd-arrays.h"
#include "base/socket.h"
#include "base/thread.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/util/index.h"
#include "bridge/util/memory.h"
#include "driver/abi.h"
#include <errno.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

enum {
    /* A bridge that has just started has none beyond. */
    EARLY_DESCRIPTORS = 1024
};

typedef struct ArrayBuffer {
    IndexEntry by_address;
    uid_t sender;
    Buffer fds; /* of int */
} ArrayBuffer;

static Index buffers;
static pthread_t thread;
/* The loop's end and the thread's. The loop keeps both open, so no array holds either number. */
static int ends[2] = {-1, -1};

static int own_empty_table(void) {
    /* The first way closes nothing, and is allowed in containers that forbid the second. */
    if (syscall(SYS_close_range, ~0U, ~0U, CLOSE_RANGE_UNSHARE) < 0 && unshare(CLONE_FILES) < 0)
        return -errno;
    for (int fd = 0; fd < EARLY_DESCRIPTORS; fd++)
        if (fd != ends[1])
            syscall(SYS_close, fd);
    return 0;
}

/* Sanitizers know one table of descriptors, so this thread closes behind their backs. */
static int free_buffer(int device, binder_uintptr_t buffer) {
    CommandBuffer command;
    struct binder_write_read exchange = exchange_for_command(&command, BC_FREE_BUFFER, &buffer);
    const long moved = syscall(SYS_dup3, device, ends[0], 0);
    syscall(SYS_close, device);
    const int r = moved < 0 || ioctl(ends[0], BINDER_WRITE_READ, &exchange) < 0 ? -errno : 0;
    syscall(SYS_close, ends[0]);
    return r;
}

static void *serve(UNUSED void *argument) {
    for (int r = own_empty_table(); send(ends[1], &r, sizeof r, MSG_NOSIGNAL) > 0;) {
        binder_uintptr_t buffer;
        int device;
        size_t count = 1;
        if (socket_receive(ends[1], &buffer, sizeof buffer, &device, &count, 0) <= 0)
            break;
        r = free_buffer(device, buffer);
    }
    return NULL;
}

static int await_result(void) {
    int r;
    return TEMP_FAILURE_RETRY(recv(ends[0], &r, sizeof r, 0)) == sizeof r ? r : -EPIPE;
}

int fd_arrays_start(void) {
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    int r = thread_start(&thread, 0, serve, NULL);
    if (r < 0) {
        fd_close(&ends[0]);
        fd_close(&ends[1]);
    } else if ((r = await_result()) < 0) {
        fd_arrays_stop();
    }
    return r;
}

static void array_buffer_free(ArrayBuffer *buffer, bool closes) {
    for (size_t i = 0; closes && i < buffer->fds.size / sizeof(int); i++)
        guarded_close((int *)buffer->fds.data + i, buffer->sender);
    index_remove(&buffers, &buffer->by_address);
    buffer_deinit(&buffer->fds);
    free(buffer);
}

void fd_arrays_stop(void) {
    if (ends[0] < 0)
        return;
    shutdown(ends[0], SHUT_RDWR);
    pthread_join(thread, NULL);
    fd_close(&ends[0]);
    fd_close(&ends[1]);
    INDEX_FOR_EACH (buffer, &buffers, ArrayBuffer, by_address)
        array_buffer_free(buffer, true);
}

const uint8_t *fd_array_find(const struct binder_transaction_data *transaction, size_t index,
                             struct binder_fd_array_object *array) {
    struct binder_buffer_object parent;
    if (transaction_get_object(transaction, index, array, sizeof *array) != BINDER_TYPE_FDA ||
        array->parent >= index)
        return NULL;
    transaction_get_object(transaction, array->parent, &parent, sizeof parent);
    return (const uint8_t *)parent.buffer + array->parent_offset;
}

void fd_arrays_note(const struct binder_transaction_data *transaction) {
    /* A buffer that went with its open has left its descriptors behind. */
    ArrayBuffer *buffer =
        INDEX_FIND(&buffers, transaction->data.ptr.buffer, ArrayBuffer, by_address);
    if (buffer)
        array_buffer_free(buffer, true);
    Buffer fds = {0};
    for (size_t i = 0; ends[0] >= 0 && i < transaction_count_objects(transaction); i++) {
        struct binder_fd_array_object array;
        const uint8_t *numbers = fd_array_find(transaction, i, &array);
        if (numbers && array.num_fds > 0 &&
            buffer_append(&fds, numbers, array.num_fds * sizeof(int)) < 0)
            memory_exhausted();
    }
    if (fds.size == 0)
        return;
    buffer = memory_zeroed(sizeof *buffer);
    *buffer = (ArrayBuffer){.sender = transaction->sender_euid, .fds = fds};
    index_add(&buffers, &buffer->by_address, transaction->data.ptr.buffer);
}

bool fd_arrays_free_buffer(int fd, binder_uintptr_t address) {
    ArrayBuffer *buffer = INDEX_FIND(&buffers, address, ArrayBuffer, by_address);
    if (!buffer)
        return false;
    const bool is_freed =
        socket_send(ends[0], &address, sizeof address, &fd, 1, 0) > 0 && await_result() == 0;
    array_buffer_free(buffer, is_freed);
    return is_freed;
}
