#include "bridge/blocking/file-worker.h"
#include "base/thread.h"
#include "bridge/util/memory.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/eventfd.h>
#include <sys/sysmacros.h>

enum {
    THREADS_PER_FILE_SYSTEM = 4,
    READ_SIZE = 64 << 10,
};

typedef void ChoreWork(Chore *chore);

struct Chore {
    /* The thread's, from when it takes the chore until `is_done`. */
    ChoreWork *work;
    size_t limit;
    ChoreResult result;

    /* Guarded by `lock`. */
    List entry;     /* in its file system's queue, then in `done` */
    Waiter *waiter; /* NULL once abandoned */
    bool is_done;
};

/* Exists while it has threads, which end when its queue is empty. */
typedef struct FileSystem {
    List entry;
    dev_t device;
    List queue;
    unsigned n_threads;
} FileSystem;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
/* Guarded by `lock`: */
static List file_systems = {&file_systems, &file_systems};
static List done = {&done, &done};

/* An eventfd. It is rung only for a chore that is not abandoned, and so only while it is open. */
static int bell = -1;
static LoopWatch watch;

struct statx chore_cached_status(int fd) {
    struct statx status;
    if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE, &status) < 0)
        return (struct statx){0};
    return status;
}

/* Reads to the end and not to the stated size, which is 0 for the files of /proc. */
static int read_to_end(int fd, Buffer *bytes, size_t limit) {
    struct stat status;
    if (fstat(fd, &status) < 0)
        return -errno;
    if ((uint64_t)status.st_size > limit)
        return -EFBIG;
    for (size_t room = (size_t)status.st_size + READ_SIZE; bytes->size <= limit; room = READ_SIZE) {
        if (buffer_reserve(bytes, room) < 0)
            return -ENOMEM;
        const ssize_t n = pread(fd, bytes->data + bytes->size, room, (off_t)bytes->size);
        if (n <= 0)
            return n < 0 ? -errno : 0;
        bytes->size += (size_t)n;
    }
    return -EFBIG;
}

static void read_file(Chore *chore) {
    ChoreResult *result = &chore->result;
    const off_t position = lseek(result->fd, 0, SEEK_CUR);
    result->position = position > 0 ? (uint64_t)position : 0;
    result->error = read_to_end(result->fd, &result->bytes, chore->limit);
    fd_close(&result->fd);
}

static void write_file(Chore *chore) {
    ChoreResult *result = &chore->result;
    for (size_t at = 0; at < result->bytes.size && result->error == 0;) {
        const ssize_t n = write(result->fd, result->bytes.data + at, result->bytes.size - at);
        if (n > 0)
            at += (size_t)n;
        else
            result->error = n < 0 ? -errno : -EIO;
    }
}

static void chore_free(Chore *chore) {
    fd_close(&chore->result.fd);
    buffer_deinit(&chore->result.bytes);
    free(chore);
}

static void *work_through(void *argument) {
    FileSystem *system = argument;
    pthread_mutex_lock(&lock);
    for (Chore *chore; (chore = LIST_POP(&system->queue, Chore, entry));) {
        const bool is_wanted = chore->waiter || chore->work == write_file;
        pthread_mutex_unlock(&lock);
        if (is_wanted)
            chore->work(chore);
        pthread_mutex_lock(&lock);
        if (chore->waiter) {
            chore->is_done = true;
            list_append(&done, &chore->entry);
            eventfd_write(bell, 1);
            continue;
        }
        pthread_mutex_unlock(&lock);
        chore_free(chore);
        pthread_mutex_lock(&lock);
    }
    if (--system->n_threads == 0) {
        list_unlink(&system->entry);
        free(system);
    }
    pthread_mutex_unlock(&lock);
    return NULL;
}

static FileSystem *file_system_of(dev_t device) {
    LIST_FOR_EACH (system, &file_systems, FileSystem, entry)
        if (system->device == device)
            return system;
    FileSystem *system = memory_zeroed(sizeof *system);
    system->device = device;
    list_init(&system->queue);
    list_append(&file_systems, &system->entry);
    return system;
}

static Chore *chore_new(ChoreWork *work, int fd, Waiter *waiter) {
    Chore *chore = memory_zeroed(sizeof *chore);
    *chore = (Chore){.work = work, .result.fd = fd, .waiter = waiter};
    return chore;
}

/* If no thread can be had, the work is done on this one. */
static void enqueue(Chore *chore) {
    const struct statx status = chore_cached_status(chore->result.fd);
    pthread_t thread;
    pthread_mutex_lock(&lock);
    FileSystem *system = file_system_of(makedev(status.stx_dev_major, status.stx_dev_minor));
    list_append(&system->queue, &chore->entry);
    if (system->n_threads < THREADS_PER_FILE_SYSTEM &&
        thread_start(&thread, 0, work_through, system) == 0) {
        pthread_detach(thread);
        system->n_threads++;
    }
    const bool has_no_thread = system->n_threads == 0;
    system->n_threads += has_no_thread;
    pthread_mutex_unlock(&lock);
    if (has_no_thread)
        work_through(system);
}

Chore *chore_read(int fd, size_t limit, Waiter *waiter) {
    Chore *chore = chore_new(read_file, fd, waiter);
    chore->limit = limit;
    enqueue(chore);
    return chore;
}

Chore *chore_write(int fd, Buffer *bytes, Waiter *waiter) {
    Chore *chore = chore_new(write_file, fd, waiter);
    chore->result.bytes = *bytes;
    *bytes = (Buffer){0};
    enqueue(chore);
    return chore;
}

void chore_close(int fd) {
    enqueue(chore_new(NULL, fd, NULL));
}

/* With `abandons`, one that is not done becomes its thread's to free. */
static bool take_result(Chore *chore, ChoreResult *result, bool abandons) {
    pthread_mutex_lock(&lock);
    const bool is_done = chore->is_done;
    if (is_done)
        list_unlink(&chore->entry);
    else if (abandons)
        chore->waiter = NULL;
    pthread_mutex_unlock(&lock);
    if (is_done) {
        *result = chore->result;
        free(chore);
    }
    return is_done;
}

bool chore_finish(Chore **chore, ChoreResult *result) {
    if (!take_result(*chore, result, false))
        return false;
    *chore = NULL;
    return true;
}

void chore_abandon(Chore **chore) {
    ChoreResult result;
    if (*chore && take_result(*chore, &result, true)) {
        buffer_deinit(&result.bytes);
        if (result.fd >= 0)
            chore_close(result.fd);
    }
    *chore = NULL;
}

static Waiter *next_waiter(void) {
    pthread_mutex_lock(&lock);
    const Chore *chore = LIST_POP(&done, Chore, entry);
    Waiter *waiter = chore ? chore->waiter : NULL;
    pthread_mutex_unlock(&lock);
    return waiter;
}

static void on_bell(UNUSED LoopWatch *rung, UNUSED uint32_t events) {
    eventfd_t count = 0;
    eventfd_read(bell, &count);
    /* No more than had rung, since each may start another that is done at once. */
    for (Waiter *waiter; count > 0 && (waiter = next_waiter()); count--) {
        waiter_cancel(waiter);
        waiter->resume(waiter);
    }
}

int chores_start(Loop *loop) {
    bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return bell < 0 ? -errno : loop_watch_start(&watch, loop, bell, EPOLLIN, on_bell);
}

void chores_stop(void) {
    loop_watch_stop(&watch);
    fd_close(&bell);
}
