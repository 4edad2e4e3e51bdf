/* Turns what the broker knows and what endpoints report into the text of driver/link/inspect.h. */
#pragma once

#include "driver/broker/proc.h"
#include "driver/link/inspect.h"

/* Followed by `count` Rows. */
typedef struct Report {
    uint64_t proc;
    uint64_t count;
} Report;

bool view_shows(const Proc *asker, const Proc *proc);
const char *view_kind_name(ObjectKind kind);

/* Sends the view, or the process log of `pid` unless that is 0, and ends the connection. */
void view_send(Proc *asker, InspectView view, pid_t pid, const Buffer *reports);
