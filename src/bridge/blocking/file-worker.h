/*
 * Reading, writing and closing the files that programs have sent. A file system can make any of
 * these wait for ever, whatever the flags and signals, and any user can mount one with FUSE. So
 * they never run on the loop's thread. Each sender has a few threads of its own, of which one file
 * system gets a part, so a file that hangs holds up only the files of the user who sent it.
 *
 * The threads are the process's. All functions here are for the loop's thread.
 */
#pragma once

#include "base/buffer.h"
#include "bridge/loop/loop.h"
#include "bridge/util/waiter.h"
#include <sys/stat.h>

/* The sender of a descriptor that the bridge has made. */
#define UNKNOWN_SENDER ((uid_t)-1)

typedef struct FileJob FileJob;

typedef struct FileTask FileTask;

/* Work that its owner defines, and embeds in the state that it works on. Both run on a worker. */
struct FileTask {
    void (*run)(FileTask *task);
    void (*release)(FileTask *task); /* closes and frees that state */
};

typedef struct FileJobResult {
    int error;         /* -EFBIG for a file that is larger than the limit, or -ETIMEDOUT */
    int fd;            /* after writing: the caller's again */
    Buffer bytes;      /* the caller's: those that were read, or were to be written */
    uint64_t position; /* after reading: the file offset */
} FileJobResult;

/* From here on the loop resumes the waiters of jobs that are done. */
int file_workers_start(Loop *loop);
/* Every job has been finished or abandoned. Nothing waits for the threads. */
void file_workers_stop(void);
/* Whether any job, abandoned or not, still has its file open. */
bool file_workers_are_busy(void);
/* False while that sender's files that wait to be closed fill its share of the descriptors. */
bool file_workers_have_room(uid_t uid);

/* Its type, inode and devices, as far as they are known without asking the file system; else zeros.
 */
struct statx file_cached_status(int fd);
/* Whether a descriptor of this type must be left to a job. */
bool file_type_may_hang(mode_t type);
/* It does not ask the file system. False if the kernel does not tell. */
bool file_is_known_as_fuse(int fd);
/* For a job's thread, since it asks the file system. True if that does not tell. */
bool file_is_on_fuse(int fd);

/*
 * Each takes the descriptor. `waiter` is taken out of any list and resumed when it is done. A read
 * has a time limit, since other users' oneway calls may wait behind the one that carries the file.
 */
FileJob *file_job_read(int fd, uid_t sender, size_t limit, Waiter *waiter);
/* Takes the bytes too, and leaves the buffer empty. It has a time limit on FUSE. */
FileJob *file_job_write(int fd, uid_t sender, Buffer *bytes, Waiter *waiter);
void file_job_close(int fd, uid_t sender);
/* The descriptor of a job that writes. It stays open until the job is finished or abandoned. */
int file_job_fd(const FileJob *job);

/*
 * `fd` is the task's file, or -1; it only says which file system may hang. The task is released if
 * its job is abandoned or times out.
 */
FileJob *file_job_run(FileTask *task, int fd, uid_t sender, bool has_time_limit, Waiter *waiter);
void file_task_release(FileTask *task, int fd, uid_t sender);

/* If the job is done, gives its result, and frees it and sets `*job` to NULL. */
bool file_job_finish(FileJob **job, FileJobResult *result);
/* The same without a result. A write that was begun or queued still happens. Accepts NULL. */
void file_job_abandon(FileJob **job);
