/*
 * Questions that only endpoints can answer. The broker asks them, goes on with its work, and
 * answers the asker when all have reported or time is up. A process that has missed a deadline,
 * being stopped, is not asked again until it has caught up.
 */
#pragma once

#include "driver/broker/proc.h"
#include "driver/link/inspect.h"

typedef struct Query {
    List in_broker;
    Proc *asker;
    QueryEvent event;
    uint64_t deadline;
    Buffer awaited; /* process ids */
    Answer answer;
    Buffer reports; /* for a view: Report after Report */
} Query;

/* Each returns 0 if the asker will get its answer, or a negative errno. */
int query_node(Proc *asker, uint64_t question, const BrokerNode *node);
int query_pending(Proc *asker, uint64_t question, pid_t pid);
int query_view(Proc *asker, InspectView view);
int query_process_log(Proc *asker, pid_t pid);

void query_take_report(Proc *proc, uint64_t id, const Row *rows, size_t count);
/* Finishes the overdue ones, and returns the next deadline. */
uint64_t query_expire(Broker *broker, uint64_t now);
void query_forget(Proc *proc);
