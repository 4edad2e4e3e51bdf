#include "driver/link/table-worker.h"
#include "base/macros.h"
#include "base/thread.h"
#include "driver/abi.h"
#include <dirent.h>
#include <errno.h>
#include <sched.h>
#include <stdbool.h>
#include <sys/epoll.h>
#include <sys/syscall.h>

enum {
    WORKER_STACK = 256 << 10
};

static _Thread_local TableRole own_role __attribute__((tls_model("initial-exec")));

TableRole table_role(void) {
    return own_role;
}

void table_role_set(TableRole role) {
    own_role = role;
    if (bindermesh_preload_ignore_thread)
        bindermesh_preload_ignore_thread();
}

static void await(sem_t *semaphore) {
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    TEMP_FAILURE_RETRY(sem_wait(semaphore));
    pthread_setcancelstate(cancel_state, NULL);
}

static void *run_worker(void *argument) {
    TableWorker *worker = argument;
    table_role_set(TABLE_ROLE_WORKER);
    worker->tid = gettid();
    pthread_setname_np(pthread_self(), "binder-files");
    for (await(&worker->job_is_set); worker->job; await(&worker->job_is_set)) {
        worker->result = worker->job(worker->argument);
        sem_post(&worker->job_is_done);
    }
    return NULL;
}

int table_worker_run(TableWorker *worker, TableJob *job, void *argument) {
    worker->job = job;
    worker->argument = argument;
    sem_post(&worker->job_is_set);
    await(&worker->job_is_done);
    return worker->result;
}

static void close_inherited_files(int kept) {
    DIR *folder = opendir("/proc/thread-self/fd");
    if (!folder) {
        for (long fd = sysconf(_SC_OPEN_MAX); fd-- > 0;)
            if (fd != kept)
                close((int)fd);
        return;
    }
    for (const struct dirent *entry; (entry = readdir(folder));) {
        const int fd = (int)strtol(entry->d_name, NULL, 10);
        if (entry->d_name[0] != '.' && fd != dirfd(folder) && fd != kept)
            close(fd);
    }
    closedir(folder);
}

static int leave_program_table(void *argument) {
    const int kept = *(const int *)argument;
    /* The first way needs Linux 5.9, and containers often forbid the second. */
    if (syscall(SYS_close_range, (unsigned)(kept + 1), ~0U, CLOSE_RANGE_UNSHARE) < 0) {
        if (unshare(CLONE_FILES) < 0)
            return errno == ENOMEM ? -ENOMEM : -ENOSYS;
        close_inherited_files(kept);
    } else if (kept > 0) {
        syscall(SYS_close_range, 0U, (unsigned)(kept - 1), 0U);
    }
    /* What a crash handler writes to standard error must not go into a link. */
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        if (epoll_create1(EPOLL_CLOEXEC) < 0)
            return -errno;
    return 0;
}

int table_worker_init(TableWorker *worker, int kept) {
    sem_init(&worker->job_is_set, false, 0);
    sem_init(&worker->job_is_done, false, 0);
    int r = thread_start(&worker->thread, WORKER_STACK, run_worker, worker);
    if (r < 0)
        return r;
    r = table_worker_run(worker, leave_program_table, &kept);
    if (r < 0)
        table_worker_deinit(worker);
    return r;
}

void table_worker_deinit(TableWorker *worker) {
    worker->job = NULL;
    sem_post(&worker->job_is_set);
    pthread_join(worker->thread, NULL);
    sem_destroy(&worker->job_is_set);
    sem_destroy(&worker->job_is_done);
}
