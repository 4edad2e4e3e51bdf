/*
 * The kernel's driver keeps a call stack for each system thread, so each call in flight needs one.
 * A worker is such a thread with no mind of its own: it makes one ioctl, which never blocks, while
 * the loop's thread waits for it. So only one of them runs at a time, and nothing needs a lock.
 * After a read that found nothing it may watch the device, and then reports itself ready.
 */
#pragma once

#include "base/buffer.h"
#include "base/list.h"
#include "bridge/drivers/driver.h"
#include <pthread.h>
#include <semaphore.h>

typedef enum WorkerRole {
    WORKER_IDLE,
    WORKER_RECEIVER,      /* takes the main open's work */
    WORKER_DRIVER_THREAD, /* is a DriverThread, on the main open */
    WORKER_FORWARDER,     /* serves a call on a proxy's open */
} WorkerRole;

typedef struct Workers {
    int ready[2]; /* a pipe of Worker pointers */
    List all;
    List idle;
    size_t count;
} Workers;

typedef struct Worker Worker;
typedef void WorkerJob(Worker *worker, void *argument);

struct Worker {
    WorkerRole role;
    void *user; /* whoever has taken it */
    int fd;     /* the open that it works on */
    ReturnBuffer returns;
    /* With its first read. Many kernels give a process's work to no other thread than a looper. */
    bool must_enter_looper;

    Workers *workers;
    List of_all;
    List of_idle;
    pthread_t thread;
    int doorbell;
    sem_t done;
    bool is_running;  /* a request is under way that nobody has waited for */
    bool is_watching; /* or has been, since its last request */
    _Atomic bool is_reported;

    /* The worker's from the doorbell until `done`. */
    struct {
        int fd;
        uint32_t code;  /* 0 makes no ioctl */
        WorkerJob *job; /* or NULL */
        void *argument;
        bool watches;
        bool quits;
        int result;
    } request;
};

int workers_init(Workers *workers);
void workers_deinit(Workers *workers);
/* A worker that may have something to read, or NULL. Its role may have changed since. */
Worker *workers_next_ready(Workers *workers);

/* NULL if no more threads can be had. */
Worker *worker_take(Workers *workers, WorkerRole role, void *user, int fd);
/* With `exits` it leaves the open as a thread that ends does, which fails the calls it serves. */
void worker_put_back(Worker *worker, bool exits);

/* Has workers_next_ready name it, so that reading can go on in a later slice. */
void worker_report_ready(Worker *worker);

/* Runs the job on the worker's thread, which saves two wake-ups for each of its ioctls. */
void worker_run(Worker *worker, WorkerJob *job, void *argument);
int worker_ioctl(Worker *worker, uint32_t code, void *argument);
void worker_write(Worker *worker, uint32_t command, const void *argument);
/* The next return, acknowledged. After -EAGAIN it goes on watching if asked to. */
int worker_read(Worker *worker, DriverReturn *item, bool watches);

/* The same on the calling thread. */
void open_write(int fd, uint32_t command, const void *argument);
int open_read(int fd, ReturnBuffer *returns, DriverReturn *item);

/* Commands can be collected, and then cost one ioctl together. */
void commands_add(Buffer *commands, uint32_t command, const void *argument);
/* Writes and empties them. With `returns`, it also reads what they are certain to bring about. */
int commands_flush(Buffer *commands, int fd, ReturnBuffer *returns);
