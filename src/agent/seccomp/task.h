/* What the kernel tells of an intercepted thread. Errors are negative errnos. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/stat.h>
#include <sys/types.h>

enum {
    TASK_RUNNING = -2
};

pid_t task_process(pid_t tid);
/* The effective uid, or -1. */
uid_t task_user(pid_t tid);
bool task_belongs_to(pid_t tid, pid_t pid);
/* The number of the system call in which it sleeps, TASK_RUNNING, or else -1. */
int task_syscall(pid_t tid);

/* The inode of a descriptor that is a pipe, else 0. It never waits for a file system. */
ino_t task_pipe_inode(pid_t tid, int fd);
/* Whether the descriptor is that memfd. It never waits for a file system. */
bool task_has_memfd(pid_t tid, int fd, ino_t inode);
/* Whether it is a memfd of that name. */
bool task_has_memfd_named(pid_t tid, int fd, const char *name);
/* The flags of open that it has now, with O_CLOEXEC. */
int task_fd_flags(pid_t tid, int fd);

/* A pidfd through which to reach the thread's descriptors. */
int task_open(pid_t tid, pid_t pid);
int task_copy_fd(int pidfd, int fd);
