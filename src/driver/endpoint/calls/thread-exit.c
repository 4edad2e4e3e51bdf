#include "driver/endpoint/calls/thread-exit.h"
#include "driver/endpoint/calls/oneway-queue.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/death-freeze-watch.h"

static void discard_work(Calls *calls, Thread *thread, Work *work) {
    switch (work->type) {
    case WORK_PLAIN_RETURN:
        thread_free_plain_return(thread, CONTAINER_OF(work, PlainReturn, work));
        break;
    case WORK_ACCEPTED:
        break;
    case WORK_RESULT:
        call_free(CONTAINER_OF(work, Call, result));
        break;
    case WORK_TRANSACTION:
        transaction_discard(CONTAINER_OF(work, Transaction, work),
                            (FailureReason){OUTCOME_DEAD, 0});
        break;
    case WORK_NODE:
        node_settle(CONTAINER_OF(work, BinderNode, work));
        break;
    case WORK_DEATH:
    case WORK_FREEZE:
        watch_discard(calls->tables, CONTAINER_OF(work, Watch, work));
        break;
    }
}

void thread_exit(Calls *calls, Thread *thread) {
    thread_stop_waiting(thread);
    /* Each step may queue the result of a call further down, so the queue goes first each time. */
    for (;;) {
        Work *work = LIST_POP(&thread->work, Work, entry);
        if (work)
            discard_work(calls, thread, work);
        else if (!thread->stack)
            break;
        else if (thread->stack->outgoing)
            call_abandon(CONTAINER_OF(thread->stack, Call, stack_entry));
        else
            transaction_fail(CONTAINER_OF(thread->stack, Transaction, stack_entry),
                             (FailureReason){OUTCOME_DEAD, 0});
    }
    thread_free(thread);
    oneway_feed_starved(calls);
}
