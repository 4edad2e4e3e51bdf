/*
 * A descriptor table that the program cannot reach, for the files of one endpoint.
 *
 * A program may close or replace any descriptor that it does not know, in ways that no library can
 * see. So the endpoint keeps its files in a table that only its own threads share. One of them, the
 * worker, does nothing but run jobs there for the program's threads.
 *
 * A job costs two wake-ups, which is too much for ringing a doorbell or sleeping on one. For those
 * a program's thread uses a copy in the program's table. A copy has a high number, which the
 * program's new files do not get. It is checked before each use, and made anew if it has gone.
 * Copies are only ever sockets and epoll instances, whose system calls refuse other kinds of file.
 *
 * `fd` is always a number in the private table. A NULL table stands for the process's own, for a
 * process that trusts itself. Errors are negative errnos.
 */
#pragma once

#include "driver/link/table-worker.h"
#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <time.h>

typedef struct PrivateTable PrivateTable;

/* `number` means the file in the calling thread's table. It must not wait, or use the table. */
typedef int FileJob(int number, void *argument);

/* Whether a socket call failed because the program closed or replaced the copy at that moment. */
static inline bool file_is_lost(int error) {
    return error == -EBADF || error == -ENOTSOCK;
}

/*
 * The result is NULL under ThreadSanitizer, after safe_close_delegate, and where a sandbox forbids
 * a second table.
 */
int private_table_new(PrivateTable **result);
/* Closes the copies too. Every thread that has entered the table must have ended. */
void private_table_free(PrivateTable *table);

/* A thread that a job has started shares the table, and says so before anything else. */
void private_table_enter(const PrivateTable *table);
/* Whether the calling thread's numbers are the table's. */
bool private_table_is_current(const PrivateTable *table);

/* Runs the job in the table, and returns its result. */
int private_table_run(PrivateTable *table, TableJob *job, void *argument);
/* Runs the job on a copy. Without one, or if its result is file_is_lost, runs it in the table. */
int private_table_use(PrivateTable *table, int fd, FileJob *job, void *argument);

/* The file's number for the calling thread to use at once. It fails when a copy would be unsafe. */
int private_table_borrow(PrivateTable *table, int fd);
/* The same for a copy that nothing else can stand in for. It takes any free number. */
int private_table_require(PrivateTable *table, int fd);

/* Whether that number of the program's is a copy. */
bool private_table_owns_number(PrivateTable *table, int number);

/* Call in the table before closing a file that may have a copy. */
void private_table_forget(PrivateTable *table, int fd);
/* Closes the copies of forgotten files, which only a program's thread can do. */
void private_table_sweep(PrivateTable *table);
bool private_table_needs_sweep(const PrivateTable *table);
/* Closes every copy but that of `spared`, which may be -1. The child of a fork may call it. */
void private_table_close_copies(PrivateTable *table, int spared);

/*
 * These replace each number in `fds` by one in the other table, for all or for none. The first
 * leaves the program's descriptors open. The second closes the private ones if it succeeds.
 */
int private_table_copy_in(PrivateTable *table, int *fds, size_t count);
int private_table_move_out(PrivateTable *table, int *fds, size_t count);
/* Waits for the uses of copies that have begun. False if the deadline, on CLOCK_REALTIME, passes.
 */
bool private_table_await_uses(PrivateTable *table, const struct timespec *deadline);

/* As safe_close, for numbers in the table. */
void private_table_close(PrivateTable *table, const int *fds, size_t count);
