#include "bridge/blocking/file-worker.h"
#include "base/clock.h"
#include "base/fd.h"
#include "base/thread.h"
#include "bridge/blocking/helper-process.h"
#include "bridge/util/index.h"
#include "bridge/util/limits.h"
#include "bridge/util/memory.h"
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#define TIMEOUT_NS (10 * NS_PER_SECOND)
#define THREAD_RETRY_NS (100 * NS_PER_MS)
#ifndef FUSE_SUPER_MAGIC
#define FUSE_SUPER_MAGIC 0x65735546
#endif

enum {
    THREADS_PER_SENDER = 16,
    THREADS_PER_FILE_SYSTEM = 4, /* of those */
    READ_SIZE = 64 << 10,
    FUSE_HANDLE_TYPE = 0x81, /* XFS has it too, but has a block device */
};

/* Exists while it has threads or jobs. Its threads end when nothing is ready. */
typedef struct FileSender {
    IndexEntry by_uid;
    Index file_systems;
    List ready;
    unsigned n_threads;
    size_t n_unclosed; /* jobs that nobody waits for, and whose files may hang */
} FileSender;

/* One sender's jobs on it. Exists while there are any. */
typedef struct FileSystem {
    IndexEntry by_device;
    List queue;
    unsigned n_admitted; /* ready or running */
    bool is_stuck;       /* a read has timed out, and no job has ended since */
    atomic_bool is_disk; /* a write has found that it is not FUSE; needs no lock */
} FileSystem;

typedef void FileJobWork(FileJob *job);

struct FileJob {
    /* The thread's, from when it takes the job until `is_done`. */
    FileJobWork *work;
    size_t limit;
    FileTask *task;
    int fd; /* `result.fd` at first, or the task's */
    bool may_hang;
    FileJobResult result;

    /* The loop's, until the job is finished or abandoned. */
    uid_t sender;
    bool has_time_limit;
    LoopTimer timeout;
    bool has_timed_out;

    /* Guarded by `lock`. */
    FileSystem *system; /* until `is_done` */
    List entry;         /* in its file system's queue, then in `ready`, then in `done` */
    Waiter *waiter;     /* NULL once abandoned */
    bool is_done;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
/* Guarded by `lock`, as is all that they lead to: */
static Index senders;
static List done = {&done, &done};
static size_t n_unclosed; /* of all senders */

/* An eventfd. It is rung only for a job that is not abandoned, and so only while it is open. */
static int done_fd = -1;
static LoopWatch watch;
static LoopTimer thread_retry;

struct statx file_cached_status(int fd) {
    const int flags = AT_EMPTY_PATH | AT_STATX_DONT_SYNC;
    struct statx status;
    if (statx(fd, "", flags, STATX_TYPE | STATX_INO, &status) == 0)
        return status;
    /* Another user's FUSE mount tells its device alone, and only if nothing else is asked for. */
    if (statx(fd, "", flags, 0, &status) < 0)
        return (struct statx){0};
    return (struct statx){.stx_dev_major = status.stx_dev_major,
                          .stx_dev_minor = status.stx_dev_minor};
}

bool file_type_may_hang(mode_t type) {
    return !S_ISFIFO(type) && !S_ISSOCK(type) && !S_ISCHR(type);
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

/* A server can turn file handles off, and the list of connections need not be mounted. */
bool file_is_known_as_fuse(int fd) {
    const struct statx status = file_cached_status(fd);
    if (status.stx_dev_major != 0 || fcntl(fd, F_GET_SEALS) >= 0)
        return false;
    union {
        struct file_handle handle;
        uint8_t room[sizeof(struct file_handle) + MAX_HANDLE_SZ];
    } name = {.handle.handle_bytes = MAX_HANDLE_SZ};
    int mount;
    if (name_to_handle_at(fd, "", &name.handle, &mount, AT_EMPTY_PATH) == 0)
        return name.handle.handle_type == FUSE_HANDLE_TYPE;
    char path[64];
    snprintf(path, sizeof path, "/sys/fs/fuse/connections/%u", status.stx_dev_minor);
    return access(path, F_OK) == 0;
}

bool file_is_on_fuse(int fd) {
    struct statfs system;
    return fstatfs(fd, &system) < 0 || system.f_type == FUSE_SUPER_MAGIC;
}

static void write_file(FileJob *job) {
    FileJobResult *result = &job->result;
    if (!file_is_on_fuse(result->fd))
        job->system->is_disk = true;
    for (size_t at = 0; at < result->bytes.size && result->error == 0;) {
        const ssize_t n = write(result->fd, result->bytes.data + at, result->bytes.size - at);
        if (n > 0)
            at += (size_t)n;
        else
            result->error = n < 0 ? -errno : -EIO;
    }
}

static void close_file(FileJob *job) {
    fd_close(&job->result.fd);
}

static void run_task(FileJob *job) {
    job->task->run(job->task);
}

static void release_task(FileJob *job) {
    job->task->release(job->task);
}

static void do_work(void *job) {
    ((FileJob *)job)->work(job);
}

static void run(FileJob *job, FileJobWork *work) {
    job->work = work;
    if (job->may_hang)
        helper_process_run(do_work, job);
    else
        work(job);
}

static void admit_next(FileSender *sender, FileSystem *system) {
    FileJob *next = LIST_POP(&system->queue, FileJob, entry);
    system->is_stuck = false;
    if (next) {
        list_append(&sender->ready, &next->entry);
    } else if (--system->n_admitted == 0) {
        index_remove(&sender->file_systems, &system->by_device);
        free(system);
    }
}

/* Lets go of the lock while it works. */
static void see_through(FileSender *sender, FileJob *job) {
    FileSystem *system = job->system;
    if (job->waiter || job->work == write_file || job->work == run_task) {
        pthread_mutex_unlock(&lock);
        run(job, job->work);
        pthread_mutex_lock(&lock);
    }
    if (job->waiter) {
        job->is_done = true;
        list_append(&done, &job->entry);
        eventfd_write(done_fd, 1);
    } else {
        pthread_mutex_unlock(&lock);
        if (job->task || job->result.fd >= 0)
            run(job, job->task ? release_task : close_file);
        buffer_deinit(&job->result.bytes);
        pthread_mutex_lock(&lock);
        sender->n_unclosed -= job->may_hang;
        n_unclosed -= job->may_hang;
        free(job);
    }
    admit_next(sender, system);
}

static void *work_through(void *argument) {
    FileSender *sender = argument;
    pthread_mutex_lock(&lock);
    for (FileJob *job; (job = LIST_POP(&sender->ready, FileJob, entry));)
        see_through(sender, job);
    if (--sender->n_threads == 0) {
        index_remove(&senders, &sender->by_uid);
        free(sender);
    }
    pthread_mutex_unlock(&lock);
    return NULL;
}

static void add_thread(FileSender *sender) {
    if (sender->n_threads == THREADS_PER_SENDER || list_is_empty(&sender->ready))
        return;
    if (thread_start(NULL, 0, work_through, sender) == 0)
        sender->n_threads++;
    else if (watch.loop)
        loop_timer_set(&thread_retry, MIN(thread_retry.deadline, clock_now() + THREAD_RETRY_NS));
}

static void on_thread_retry(UNUSED LoopTimer *timer) {
    pthread_mutex_lock(&lock);
    INDEX_FOR_EACH (sender, &senders, FileSender, by_uid)
        add_thread(sender);
    pthread_mutex_unlock(&lock);
}

static FileSender *sender_of(uid_t uid) {
    FileSender *sender = INDEX_FIND(&senders, uid, FileSender, by_uid);
    if (!sender) {
        sender = memory_zeroed(sizeof *sender);
        list_init(&sender->ready);
        index_add(&senders, &sender->by_uid, uid);
    }
    return sender;
}

static void count_unclosed(const FileJob *job) {
    sender_of(job->sender)->n_unclosed += job->may_hang;
    n_unclosed += job->may_hang;
}

bool file_workers_have_room(uid_t uid) {
    pthread_mutex_lock(&lock);
    const FileSender *sender = INDEX_FIND(&senders, uid, FileSender, by_uid);
    const bool has_room = !sender || sender->n_unclosed == 0 ||
                          pool_has_room((size_t)fd_limit() / 4, n_unclosed, sender->n_unclosed, 1);
    pthread_mutex_unlock(&lock);
    return has_room;
}

static FileSystem *file_system_of(FileSender *sender, dev_t device) {
    FileSystem *system = INDEX_FIND(&sender->file_systems, device, FileSystem, by_device);
    if (!system) {
        system = memory_zeroed(sizeof *system);
        list_init(&system->queue);
        index_add(&sender->file_systems, &system->by_device, device);
    }
    return system;
}

static void resume(Waiter *waiter) {
    waiter_cancel(waiter);
    waiter->resume(waiter);
}

static void on_timeout(LoopTimer *timer) {
    FileJob *job = CONTAINER_OF(timer, FileJob, timeout);
    pthread_mutex_lock(&lock);
    /* A disk that is busy may take long over a write, and the write must not be lost. */
    job->has_timed_out = !job->is_done && !(job->work == write_file && job->system->is_disk);
    if (job->has_timed_out)
        job->system->is_stuck = true;
    pthread_mutex_unlock(&lock);
    if (job->has_timed_out)
        resume(job->waiter);
}

static FileJob *file_job_new(FileJobWork *work, int fd, uid_t sender, Waiter *waiter) {
    FileJob *job = memory_zeroed(sizeof *job);
    *job = (FileJob){.work = work, .fd = fd, .result.fd = fd, .sender = sender, .waiter = waiter};
    loop_timer_init(&job->timeout, watch.loop, on_timeout);
    return job;
}

static void enqueue(FileJob *job) {
    const struct statx status = file_cached_status(job->fd);
    /* Only files in memory have seals, and those never hang. */
    job->may_hang = job->fd >= 0 && fcntl(job->fd, F_GET_SEALS) < 0;
    if (job->may_hang)
        helper_process_close_after_exit();
    pthread_mutex_lock(&lock);
    FileSender *sender = sender_of(job->sender);
    FileSystem *system =
        file_system_of(sender, makedev(status.stx_dev_major, status.stx_dev_minor));
    job->system = system;
    if (job->has_time_limit)
        loop_timer_set(&job->timeout,
                       clock_now() +
                           (system->is_stuck && job->work != write_file ? 0 : TIMEOUT_NS));
    if (!job->waiter)
        count_unclosed(job);
    if (system->n_admitted < THREADS_PER_FILE_SYSTEM) {
        system->n_admitted++;
        list_append(&sender->ready, &job->entry);
        add_thread(sender);
    } else {
        list_append(&system->queue, &job->entry);
    }
    pthread_mutex_unlock(&lock);
}

FileJob *file_job_read(int fd, uid_t sender, size_t limit, Waiter *waiter) {
    FileJob *job = file_job_new(read_file, fd, sender, waiter);
    job->limit = limit;
    job->has_time_limit = true;
    enqueue(job);
    return job;
}

FileJob *file_job_write(int fd, uid_t sender, Buffer *bytes, Waiter *waiter) {
    FileJob *job = file_job_new(write_file, fd, sender, waiter);
    job->result.bytes = *bytes;
    job->has_time_limit = fcntl(fd, F_GET_SEALS) < 0;
    *bytes = (Buffer){0};
    enqueue(job);
    return job;
}

void file_job_close(int fd, uid_t sender) {
    enqueue(file_job_new(close_file, fd, sender, NULL));
}

int file_job_fd(const FileJob *job) {
    return job->fd;
}

static FileJob *task_job_new(FileJobWork *work, FileTask *task, int fd, uid_t sender,
                             Waiter *waiter) {
    FileJob *job = file_job_new(work, -1, sender, waiter);
    job->task = task;
    job->fd = fd;
    return job;
}

FileJob *file_job_run(FileTask *task, int fd, uid_t sender, bool has_time_limit, Waiter *waiter) {
    FileJob *job = task_job_new(run_task, task, fd, sender, waiter);
    job->has_time_limit = has_time_limit;
    enqueue(job);
    return job;
}

void file_task_release(FileTask *task, int fd, uid_t sender) {
    enqueue(task_job_new(release_task, task, fd, sender, NULL));
}

/* With `abandons`, one that is not done becomes its thread's to free. */
static bool take_result(FileJob *job, FileJobResult *result, bool abandons) {
    pthread_mutex_lock(&lock);
    const bool is_done = job->is_done;
    if (is_done || abandons)
        loop_timer_stop(&job->timeout);
    if (is_done) {
        list_unlink(&job->entry);
    } else if (abandons) {
        job->waiter = NULL;
        count_unclosed(job);
    }
    pthread_mutex_unlock(&lock);
    if (is_done) {
        *result = job->result;
        free(job);
    }
    return is_done;
}

bool file_job_finish(FileJob **job, FileJobResult *result) {
    const bool has_timed_out = (*job)->has_timed_out;
    if (!take_result(*job, result, has_timed_out)) {
        if (!has_timed_out)
            return false;
        *result = (FileJobResult){.error = -ETIMEDOUT, .fd = -1};
    }
    *job = NULL;
    return true;
}

void file_job_abandon(FileJob **job) {
    FileJobResult result;
    if (!*job)
        return;
    const uid_t sender = (*job)->sender;
    FileTask *task = (*job)->task;
    const int fd = (*job)->fd;
    if (take_result(*job, &result, true)) {
        buffer_deinit(&result.bytes);
        if (task)
            file_task_release(task, fd, sender);
        else if (result.fd >= 0)
            file_job_close(result.fd, sender);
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
    for (Waiter *waiter; count > 0 && (waiter = next_waiter()); count--)
        resume(waiter);
}

int file_workers_start(Loop *loop) {
    loop_timer_init(&thread_retry, loop, on_thread_retry);
    done_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return done_fd < 0 ? -errno : loop_watch_start(&watch, loop, done_fd, EPOLLIN, on_done);
}

void file_workers_stop(void) {
    if (watch.loop)
        loop_timer_stop(&thread_retry);
    loop_watch_stop(&watch);
    fd_close(&done_fd);
}

bool file_workers_are_busy(void) {
    pthread_mutex_lock(&lock);
    const bool are_busy = index_count(&senders) > 0;
    pthread_mutex_unlock(&lock);
    return are_busy;
}
