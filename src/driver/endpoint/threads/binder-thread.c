#include "driver/endpoint/threads/binder-thread.h"
#include "driver/endpoint/calls/oneway-queue.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/transaction.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/death-freeze-watch.h"
#include "driver/endpoint/waiting/wait.h"

/* The calling thread's id, and the Thread that it used last. */
static _Thread_local struct {
    uint64_t tid;
    uint64_t newest; /* of the instances that it has used */
    uint64_t instance;
    Thread *thread;
} recent __attribute__((tls_model("initial-exec")));

Thread *thread_new(Endpoint *endpoint, uint64_t key) {
    Thread *thread = counted_new(&endpoint->counts, KIND_THREAD, sizeof *thread);
    if (!thread)
        return NULL;
    *thread = (Thread){
        .endpoint = endpoint,
        .key = key ? key : (uintptr_t)thread,
        .is_virtual = key == 0,
        .mapped_uid = UID_UNMAPPED,
        .must_return = key != 0,
        .error.command = BR_OK,
    };
    list_init(&thread->work);
    list_init(&thread->in_waiting);
    list_init(&thread->in_pollers);
    work_init(&thread->refusal.work, WORK_PLAIN_RETURN);
    work_init(&thread->spare.work, WORK_PLAIN_RETURN);
    if (thread_table_add(&endpoint->threads, thread))
        return thread;
    counted_free(&endpoint->counts, KIND_THREAD, thread);
    return NULL;
}

Thread *thread_current(Endpoint *endpoint) {
    if (LIKELY(recent.instance == endpoint->instance))
        return recent.thread;
    /* After a fork the id is the parent's, but then every usable endpoint is a newer one. */
    if (endpoint->instance > recent.newest) {
        recent.tid = (uint64_t)gettid();
        recent.newest = endpoint->instance;
    }
    Thread *thread = thread_table_find(endpoint->threads, recent.tid);
    if (!thread)
        thread = thread_new(endpoint, recent.tid);
    recent.instance = thread ? endpoint->instance : 0;
    recent.thread = thread;
    return thread;
}

static void discard(Thread *thread, Work *work) {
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
        watch_discard(thread->endpoint, CONTAINER_OF(work, Watch, work));
        break;
    }
}

void thread_free(Thread *thread) {
    Endpoint *endpoint = thread->endpoint;
    thread_stop_waiting(thread);
    /* Each step may queue the result of a call further down, so the queue goes first each time. */
    for (;;) {
        Work *work = LIST_POP(&thread->work, Work, entry);
        if (work)
            discard(thread, work);
        else if (!thread->stack)
            break;
        else if (thread->stack->outgoing)
            call_abandon(CONTAINER_OF(thread->stack, Call, stack_entry));
        else
            transaction_fail(CONTAINER_OF(thread->stack, Transaction, stack_entry),
                             (FailureReason){OUTCOME_DEAD, 0});
    }
    list_unlink(&thread->in_pollers);
    if (recent.thread == thread)
        recent.instance = 0;
    thread_table_remove(&endpoint->threads, thread);
    counted_free(&endpoint->counts, KIND_THREAD, thread);
    oneway_feed_starved(endpoint);
}

void thread_wake(Thread *thread) {
    if (!thread->waiting)
        return;
    thread->waiting = false;
    list_unlink(&thread->in_waiting);
    if (thread->is_virtual)
        list_append(&thread->endpoint->ready_virtual, &thread->in_waiting);
    else
        wait_signal(thread->endpoint, thread->waiter);
}

void thread_queue_quietly(Thread *thread, Work *work) {
    list_append(&thread->work, &work->entry);
}

void thread_queue(Thread *thread, Work *work) {
    list_append(&thread->work, &work->entry);
    thread->has_waking_work = true;
    thread_wake(thread);
}

PlainReturn *thread_new_plain_return(Thread *thread) {
    if (!work_is_queued(&thread->spare.work))
        return &thread->spare;
    PlainReturn *plain = counted_new(&thread->endpoint->counts, KIND_WORK, sizeof *plain);
    if (plain)
        work_init(&plain->work, WORK_PLAIN_RETURN);
    return plain;
}

void thread_free_plain_return(Thread *thread, PlainReturn *plain) {
    if (plain != &thread->spare && plain != &thread->refusal)
        counted_free(&thread->endpoint->counts, KIND_WORK, plain);
}

void process_queue(Endpoint *endpoint, Work *work) {
    list_append(&endpoint->work, &work->entry);
}

void thread_dispatch(Endpoint *endpoint) {
    unsigned position = 0;
    for (const List *entry = endpoint->work.next;
         entry != &endpoint->work && !list_is_empty(&endpoint->idle); entry = entry->next) {
        if (position++ < endpoint->dispatched)
            continue;
        /* Short calls are gone before a second thread is up; else the first one wakes it. */
        if (endpoint->dispatched > 0 && !endpoint->driven)
            return;
        Thread *thread = CONTAINER_OF(endpoint->idle.next, Thread, in_waiting);
        if (!thread->is_virtual && wait_spares_sleeper(endpoint, thread->waiter))
            return;
        thread->dispatched = true;
        endpoint->dispatched++;
        thread_wake(thread);
    }
}

void thread_start_waiting(Thread *thread, Waiter *waiter, bool takes_process_work) {
    thread->waiting = true;
    thread->waiter = waiter;
    if (takes_process_work)
        list_prepend(&thread->endpoint->idle, &thread->in_waiting);
}

void thread_stop_waiting(Thread *thread) {
    thread->waiting = false;
    thread->waiter = NULL;
    list_unlink(&thread->in_waiting);
    thread->endpoint->dispatched -= thread->dispatched;
    thread->dispatched = false;
}
