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

typedef void FileJobWork(FileJob *job);

struct FileJob {
    /* The thread's, from when it takes the job until `is_done`. */
    FileJobWork *work;
    size_t limit;
    FileJobResult result;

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

/* An eventfd. It is rung only for a job that is not abandoned, and so only while it is open. */
static int done_fd = -1;
static LoopWatch watch;

struct statx file_cached_status(int fd) {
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

static void read_file(FileJob *job) {
    FileJobResult *result = &job->result;
    const off_t position = lseek(result->fd, 0, SEEK_CUR);
    result->position = position > 0 ? (uint64_t)position : 0;
    result->error = read_to_end(result->fd, &result->bytes, job->limit);
    fd_close(&result->fd);
}

static void write_file(FileJob *job) {
    FileJobResult *result = &job->result;
    for (size_t at = 0; at < result->bytes.size && result->error == 0;) {
        const ssize_t n = write(result->fd, result->bytes.data + at, result->bytes.size - at);
        if (n > 0)
            at += (size_t)n;
        else
            result->error = n < 0 ? -errno : -EIO;
    }
}

static void file_job_free(FileJob *job) {
    fd_close(&job->result.fd);
    buffer_deinit(&job->result.bytes);
    free(job);
}

static void *work_through(void *argument) {
    FileSystem *system = argument;
    pthread_mutex_lock(&lock);
    for (FileJob *job; (job = LIST_POP(&system->queue, FileJob, entry));) {
        const bool is_wanted = job->waiter || job->work == write_file;
        pthread_mutex_unlock(&lock);
        if (is_wanted)
            job->work(job);
        pthread_mutex_lock(&lock);
        if (job->waiter) {
            job->is_done = true;
            list_append(&done, &job->entry);
            eventfd_write(done_fd, 1);
            continue;
        }
        pthread_mutex_unlock(&lock);
        file_job_free(job);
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

static FileJob *file_job_new(FileJobWork *work, int fd, Waiter *waiter) {
    FileJob *job = memory_zeroed(sizeof *job);
    *job = (FileJob){.work = work, .result.fd = fd, .waiter = waiter};
    return job;
}

/* If no thread can be had, the work is done on this one. */
static void enqueue(FileJob *job) {
    const struct statx status = file_cached_status(job->result.fd);
    pthread_t thread;
    pthread_mutex_lock(&lock);
    FileSystem *system = file_system_of(makedev(status.stx_dev_major, status.stx_dev_minor));
    list_append(&system->queue, &job->entry);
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

FileJob *file_job_read(int fd, size_t limit, Waiter *waiter) {
    FileJob *job = file_job_new(read_file, fd, waiter);
    job->limit = limit;
    enqueue(job);
    return job;
}

FileJob *file_job_write(int fd, Buffer *bytes, Waiter *waiter) {
    FileJob *job = file_job_new(write_file, fd, waiter);
    job->result.bytes = *bytes;
    *bytes = (Buffer){0};
    enqueue(job);
    return job;
}

void file_job_close(int fd) {
    enqueue(file_job_new(NULL, fd, NULL));
}

/* With `abandons`, one that is not done becomes its thread's to free. */
static bool take_result(FileJob *job, FileJobResult *result, bool abandons) {
    pthread_mutex_lock(&lock);
    const bool is_done = job->is_done;
    if (is_done)
        list_unlink(&job->entry);
    else if (abandons)
        job->waiter = NULL;
    pthread_mutex_unlock(&lock);
    if (is_done) {
        *result = job->result;
        free(job);
    }
    return is_done;
}

bool file_job_finish(FileJob **job, FileJobResult *result) {
    if (!take_result(*job, result, false))
        return false;
    *job = NULL;
    return true;
}

void file_job_abandon(FileJob **job) {
    FileJobResult result;
    if (*job && take_result(*job, &result, true)) {
        buffer_deinit(&result.bytes);
        if (result.fd >= 0)
            file_job_close(result.fd);
    }
    *job = NULL;
}

static Waiter *next_waiter(void) {
    pthread_mutex_lock(&lock);
    const FileJob *job = LIST_POP(&done, FileJob, entry);
    Waiter *waiter = job ? job->waiter : NULL;
    pthread_mutex_unlock(&lock);
    return waiter;
}

static void on_done(UNUSED LoopWatch *rung, UNUSED uint32_t events) {
    eventfd_t count = 0;
    eventfd_read(done_fd, &count);
    /* No more than had rung, since each may start another that is done at once. */
    for (Waiter *waiter; count > 0 && (waiter = next_waiter()); count--) {
        waiter_cancel(waiter);
        waiter->resume(waiter);
    }
}

int file_workers_start(Loop *loop) {
    done_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return done_fd < 0 ? -errno : loop_watch_start(&watch, loop, done_fd, EPOLLIN, on_done);
}

void file_workers_stop(void) {
    loop_watch_stop(&watch);
    fd_close(&done_fd);
}
