/*
 * A descriptor of ours in the program's table, which the program may have closed or replaced. It is
 * a socket or an epoll instance. Unlike fstat, the check cannot wait for a stranger's mount.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct CheckedFd {
    int number;      /* -1 once it is closed */
    pid_t owner;     /* tells a file without a cookie from the program's */
    uint64_t cookie; /* a socket's; 0 for any other file */
} CheckedFd;

/* `owner` is a thread of ours. The result fits any other number that the file may get. */
CheckedFd checked_fd_of(int number, pid_t owner);
bool checked_fd_is_ours(const CheckedFd *fd);
/* Leaves the number alone if it is no longer ours. */
void checked_fd_close(CheckedFd *fd);
/* Moves it to the upper half of the numbers that select takes. False: none is free from there. */
bool checked_fd_move_high(CheckedFd *fd);

/* Whether checked_fd_move_high has left a file at one of these numbers. It makes no system call. */
bool checked_fd_is_listed(unsigned first, unsigned last);
/*
 * For a thread that is about to close or replace these numbers. From now on they fail the check.
 * True: one was ours, and another thread may have checked it and not yet used it.
 */
bool checked_fd_give_up(unsigned first, unsigned last);
