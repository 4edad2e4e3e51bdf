/* The thread that owns a private descriptor table, and runs jobs in it; see private-table.h. */
#pragma once

#include <pthread.h>
#include <semaphore.h>

typedef int TableJob(void *argument);

typedef enum TableRole {
    TABLE_ROLE_PROGRAM, /* the thread has the program's table */
    TABLE_ROLE_MEMBER,  /* it shares a worker's */
    TABLE_ROLE_WORKER,
} TableRole;

typedef struct TableWorker {
    pthread_t thread;
    pid_t tid;
    sem_t job_is_set;
    sem_t job_is_done;
    TableJob *job; /* NULL ends the thread */
    void *argument;
    int result;
} TableWorker;

/*
 * Of the process's descriptors the table has only `kept`, which may be -1. -ENOSYS: no thread may
 * have a table of its own here.
 */
int table_worker_init(TableWorker *worker, int kept);
void table_worker_deinit(TableWorker *worker);
/* Waits for the job, and returns its result. One thread at a time may call it. */
int table_worker_run(TableWorker *worker, TableJob *job, void *argument);

/* Both are about the calling thread. */
TableRole table_role(void);
void table_role_set(TableRole role);

/*
 * The preload library defines this, if it is loaded. It must not take the calling thread's numbers
 * for the program's, whether the endpoint is its own or libbindermesh's.
 */
__attribute__((weak, visibility("default"))) void bindermesh_preload_ignore_thread(void);
