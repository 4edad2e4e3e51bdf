/*
 * A thread of an intercepted process, as one open knows it. At most one worker serves it at a time:
 * if a signal has ended its system call and it has made another, the new worker waits for the old.
 */
#pragma once

#include "agent/device/open-device.h"
#include "base/table.h"

enum {
    IOCTL_ARGUMENT_ROOM = 64
};

/* The outcome of an ioctl other than BINDER_WRITE_READ, which the thread did not stay for. */
typedef struct MissedAnswer {
    uint32_t request; /* 0: there is none */
    int result;
    _Alignas(uint64_t) uint8_t argument[IOCTL_ARGUMENT_ROOM];
} MissedAnswer;

/* What lets an interrupted BINDER_WRITE_READ go on where it was; see exchange.c. */
typedef struct ExchangeMemory {
    Buffer unconfirmed; /* commands that have run, though the thread may not know */
    Buffer unread;      /* returns that the endpoint has given, and the thread may not have seen */
    bool wants_looper;  /* BR_SPAWN_LOOPER is among them */

    /* The latest structure that was written back with returns, or whose wait a signal ended. */
    uint64_t address;
    struct binder_write_read written;
    bool was_interrupted;
    bool must_not_wait; /* the ioctl that is being served repeats such a one */
    size_t delivered;   /* so many bytes of `unread` went with it */
    unsigned repeats;
} ExchangeMemory;

struct ProgramThread {
    OpenDevice *device;
    uint64_t tid;
    UT_hash_handle by_tid;

    /* Guarded by the open's lock. */
    unsigned workers; /* the one that serves it, and those that wait to */
    bool is_served;
    int poll_syscall; /* the number of the poll that it may still be in, or -1 */

    /* For the worker that serves it. */
    const Notification *notification;
    int pidfd;
    bool has_left; /* by BINDER_THREAD_EXIT */
    MissedAnswer missed;
    ExchangeMemory exchange;
};

#define AUTO_THREAD CLEANUP(program_thread_leave)

/* Makes the calling worker serve the notification's thread. NULL when memory runs out. */
ProgramThread *program_thread_enter(OpenDevice *device, const Notification *notification);
void program_thread_leave(ProgramThread **thread);
/* The one that the calling worker serves, or NULL. */
ProgramThread *program_thread_current(void);

/* Whether it has made another system call since the one that is being served. */
bool program_thread_has_returned(const ProgramThread *thread);

/* A copy of one of its descriptors, or a negative errno. */
int program_thread_copy_fd(ProgramThread *thread, int fd);

/* The thread is about to poll the open. Any ioctl, or a later look, shows that it has stopped. */
void program_thread_begin_poll(ProgramThread *thread);
void program_thread_end_poll(ProgramThread *thread);

void program_thread_free_all(OpenDevice *device);
