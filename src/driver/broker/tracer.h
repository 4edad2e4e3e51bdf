/*
 * Connections that follow calls. The broker gives a tracer, and each process that it may control, a
 * ring of their own (link/trace-ring.h), so no payload passes through here. Only a few rings are on
 * their way to a tracer at a time; the other processes get theirs when it has taken those.
 */
#pragma once

#include "driver/broker/proc.h"

/* For HELLO_TRACE. -EBUSY: there are too many. */
int tracer_start(Proc *proc, ContextId context);
/* For a successor. */
int tracer_restore(Proc *proc, uint32_t slot, ContextId context);
/* Its socket may have room again. */
void tracer_resume(Tracer *tracer);

/* An open is new, or has another uid or role: those who may watch it get new rings. */
void tracer_review(Proc *proc);
/* A connection of any kind has ended. */
void tracer_forget(Proc *proc);

struct Tracer {
    Proc *proc;
    uint32_t slot;
    ContextId context;
    bool is_behind; /* some processes still wait for a ring */
    bool is_ready;
    Buffer notices; /* of TraceNotice, for which its socket had no room */
};
