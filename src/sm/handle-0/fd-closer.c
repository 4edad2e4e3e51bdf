#include "sm/handle-0/fd-closer.h"
#include "base/buffer.h"
#include "base/fd.h"
#include "base/macros.h"
#include "base/thread.h"
#include "client/ipc/connection.h"
#include "client/ipc/parcel.h"
#include "driver/link/safe-close.h"
#include "driver/link/table-worker.h"
#include <sched.h>
#include <stdbool.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    MAX_THREADS = 64,
    CHILD_STACK_SIZE = 64 << 10,
};

/* The threads may outlast everything else, so this is never freed. `lock` guards all of it. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Buffer waiting; /* of int */
static unsigned threads;

/*
 * The kernel closes the descriptors of an array itself, on the thread that frees the buffer. This
 * thread's table holds only the device, so the kernel finds none to close, and they are left to us.
 */
static TableWorker buffer_worker;
static pthread_mutex_t buffer_worker_lock = PTHREAD_MUTEX_INITIALIZER;

static int run_child(void *fd) {
    syscall(SYS_close, *(const int *)fd);
    syscall(SYS_exit, 0);
    return 0;
}

/* A thread that waits for a FUSE server cannot be killed, so the manager could never be replaced.
 */
static void close_in_child(int fd) {
    _Alignas(16) uint8_t stack[CHILD_STACK_SIZE]; /* the child has its own copy */
    const pid_t child = clone(run_child, stack + sizeof stack, CLONE_FILES, &fd);
    if (child < 0)
        close(fd);
    else
        TEMP_FAILURE_RETRY(waitpid(child, NULL, __WCLONE));
}

static void *close_waiting(UNUSED void *argument) {
    pthread_mutex_lock(&lock);
    while (waiting.size > 0) {
        int fd;
        waiting.size -= sizeof fd;
        memcpy(&fd, waiting.data + waiting.size, sizeof fd);
        pthread_mutex_unlock(&lock);
        close_in_child(fd);
        pthread_mutex_lock(&lock);
    }
    threads--;
    pthread_mutex_unlock(&lock);
    return NULL;
}

/* Any of the running threads may be stuck, so each descriptor gets a new one while that can be. */
static void take(int fd) {
    pthread_mutex_lock(&lock);
    const bool is_queued = buffer_append(&waiting, &fd, sizeof fd) == 0;
    if (is_queued && threads < MAX_THREADS && thread_start(NULL, 0, close_waiting, NULL) == 0)
        threads++;
    pthread_mutex_unlock(&lock);
    if (!is_queued)
        close(fd);
}

void fd_closer_init(void) {
    /* Descriptors that wait to be closed share the table with the callers' links. */
    fd_limit_raise();
    safe_close_delegate(take);
}

/* Returns how many descriptors the object at that index has, if it is an array. */
static size_t take_array(const FlatReader *content, size_t index) {
    struct binder_fd_array_object array;
    struct binder_buffer_object parent;
    memcpy(&array.hdr, content->data + content->offsets[index], sizeof array.hdr);
    if (array.hdr.type != BINDER_TYPE_FDA)
        return 0;
    memcpy(&array, content->data + content->offsets[index], sizeof array);
    memcpy(&parent, content->data + content->offsets[array.parent], sizeof parent);
    const uint8_t *numbers = (const uint8_t *)(uintptr_t)(parent.buffer + array.parent_offset);
    for (size_t i = 0; i < array.num_fds; i++) {
        int fd;
        memcpy(&fd, numbers + i * sizeof fd, sizeof fd);
        take(fd);
    }
    return array.num_fds;
}

static int free_buffer(void *argument) {
    const bm_parcel *request = argument;
    const struct __attribute__((packed)) {
        uint32_t command;
        binder_uintptr_t buffer;
    } freeing = {BC_FREE_BUFFER, (uintptr_t)request->reader.data};
    struct binder_write_read exchange = {.write_size = sizeof freeing,
                                         .write_buffer = (uintptr_t)&freeing};
    return device_ioctl(&request->connection->device, BINDER_WRITE_READ, &exchange);
}

static bool free_if_it_has_arrays(const bm_parcel *request) {
    const FlatReader content = parcel_content(request);
    size_t taken = 0;
    for (size_t i = 0; i < content.n_offsets; i++)
        taken += take_array(&content, i);
    if (taken == 0)
        return false;
    pthread_mutex_lock(&buffer_worker_lock);
    table_worker_run(&buffer_worker, free_buffer, (bm_parcel *)request);
    pthread_mutex_unlock(&buffer_worker_lock);
    return true;
}

void fd_closer_attach(bm_connection *connection) {
    const Device *device = &connection->device;
    connection->refuses_fds_in_replies = true;
    /* Where a sandbox forbids a second table, the kernel goes on closing them. */
    if (!device->endpoint && table_worker_init(&buffer_worker, device->fd) == 0)
        connection->frees_request = free_if_it_has_arrays;
}

void fd_closer_take_all(bm_parcel *request) {
    const FlatReader content = parcel_content(request);
    for (size_t i = 0; request->kind == PARCEL_RECEIVED && i < content.n_offsets; i++) {
        struct binder_fd_object object;
        memcpy(&object, content.data + content.offsets[i], sizeof object);
        if (object.hdr.type == BINDER_TYPE_FD)
            take((int)object.fd);
    }
    request->kind = PARCEL_VIEW; /* which owns no descriptors */
}
