/* What the preload library and the agent need, to pass an endpoint off as a device file. */
#pragma once

#include "driver/endpoint/endpoint.h"
#include "driver/link/program.h"

/* For an agent, whose threads then act as the program's. */
int endpoint_open_for(Endpoint **result, Program *program, const char *runtime_dir,
                      ContextId context);
/* Makes a read on that thread's behalf ask whether the thread still waits. */
void endpoint_interrupt(Endpoint *endpoint, pid_t tid);

/* `hint` and the MAP_FIXED flags are as for mmap. */
int endpoint_map_at(Endpoint *endpoint, size_t size, void *hint, int flags, const void **address);
/* The program is unmapping it: nothing more can be delivered. */
void endpoint_forget_map(Endpoint *endpoint);

void endpoint_set_nonblock(Endpoint *endpoint, bool nonblock);
/*
 * After checked_fd_give_up: returns once no thread can still use such a number.
 * It waits for a lock only until the deadline, which is on CLOCK_REALTIME.
 */
void endpoint_leave_lost_copies(Endpoint *endpoint, const struct timespec *deadline);

/* As endpoint_fd, but true to its word only inside the two calls below. */
int endpoint_level_fd(const Endpoint *endpoint);

typedef enum PollStyle {
    POLL_MAY_SPIN,    /* the caller would wait, and reports a result of true itself */
    POLL_AT_ONCE,     /* the same, but it would not wait */
    POLL_NEEDS_LEVEL, /* only the descriptor can report it */
} PollStyle;

/* They surround a poll by the calling thread, and return whether it has something to read. */
bool endpoint_poll_begin(Endpoint *endpoint, PollStyle style);
/* `told_ready`: the program may take the device for readable, whatever this returns. */
bool endpoint_poll_end(Endpoint *endpoint, bool told_ready);

/* They surround a change of uid, so that each message goes under the uid that it was sent with. */
void endpoint_before_uid_change(Endpoint *endpoint);
void endpoint_after_uid_change(Endpoint *endpoint);

/*
 * They surround fork. The child's copy only keeps the parent's open alive, as an inherited
 * descriptor does, until endpoint_close_inherited; nothing else may be called on it.
 */
void endpoint_before_fork(Endpoint *endpoint);
void endpoint_after_fork(Endpoint *endpoint, bool in_child);
void endpoint_close_inherited(Endpoint *endpoint);
