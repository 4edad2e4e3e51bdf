/*
 * One system call of an intercepted thread, which waits for the answer.
 *
 * A signal can end that wait at any moment, and the thread then goes on without the answer. So what
 * has been read from its memory counts only if notification_is_valid holds afterwards, and nothing
 * is written there unless it has just held. Errors are negative errnos, and -EINTR always means
 * that the thread has gone on.
 */
#pragma once

#include "agent/seccomp/syscalls.h"
#include <stdbool.h>
#include <sys/types.h>

typedef struct Notification {
    int listener;
    uint64_t id;
    pid_t tid;
    int number;
    const Syscall *syscall; /* NULL for one that the agent does not know */
    bool is_native;         /* its structures are laid out as ours */
    uint64_t arguments[6];
} Notification;

/* A part of the thread's memory, and its copy in ours. */
typedef struct MemoryRange {
    uint64_t address;
    const void *bytes;
    size_t size;
} MemoryRange;

/* Makes the waiting threads and the agent wake each other on one core, where the kernel can. */
void notification_prefer_one_core(int listener);
int notification_receive(int listener, Notification *notification);
bool notification_is_valid(const Notification *notification);

/* `result` is the system call's value or a negative errno. */
int notification_answer(const Notification *notification, int64_t result);
/* Lets the kernel run the system call as it was made. */
int notification_continue(const Notification *notification);
/* Answers with a new descriptor for that file. `flags` is O_CLOEXEC or 0. */
int notification_answer_with_fd(const Notification *notification, int fd, int flags);
/* Gives the thread a copy at `number`, or at the lowest free one if that is -1, and returns it. */
int notification_add_fd(const Notification *notification, int fd, int number, int flags);

/* Returns how many bytes it could read, from the start. */
size_t notification_read_some(const Notification *notification, uint64_t address, void *to,
                              size_t size);
int notification_read(const Notification *notification, uint64_t address, void *to, size_t size);
int notification_read_text(const Notification *notification, uint64_t address, char *to,
                           size_t room);
/* Writes up to three ranges, in order. */
int notification_write(const Notification *notification, const MemoryRange *ranges, size_t count);
