#include "driver/endpoint/threads/binder-thread.h"
#include "driver/link/messages.h"
#include <sys/resource.h>

/* The calling thread's id, and the Thread that it used last. */
static _Thread_local struct {
    uint64_t tid;
    uint64_t newest; /* of the instances that it has used */
    uint64_t instance;
    Thread *thread;
} recent __attribute__((tls_model("initial-exec")));

static _Atomic uint64_t last_instance;

void threads_init(Threads *threads, const BrokerClient *broker, ObjectCounts *counts) {
    *threads = (Threads){
        .waits = broker->waits,
        .broker = broker,
        .counts = counts,
        .instance = atomic_fetch_add(&last_instance, 1) + 1,
        .default_nice =
            getpriority(PRIO_PROCESS, broker->waits->program ? broker->waits->program->pid : 0),
    };
    list_init(&threads->idle);
    list_init(&threads->work);
    list_init(&threads->ready_virtual);
    list_init(&threads->pollers);
}

Thread *thread_new(Threads *threads, uint64_t key) {
    Thread *thread = counted_new(threads->counts, KIND_THREAD, sizeof *thread);
    if (!thread)
        return NULL;
    *thread = (Thread){
        .threads = threads,
        .key = key ? key : (uintptr_t)thread,
        .is_virtual = key == 0,
        .mapped_uid = UID_UNMAPPED,
        .must_return = key != 0,
        .error.command = BR_OK,
        .priority.tid = threads->waits->program ? (pid_t)key : 0,
    };
    list_init(&thread->work);
    list_init(&thread->in_waiting);
    list_init(&thread->in_pollers);
    work_init(&thread->refusal.work, WORK_PLAIN_RETURN);
    work_init(&thread->spare.work, WORK_PLAIN_RETURN);
    if (thread_table_add(&threads->table, thread))
        return thread;
    counted_free(threads->counts, KIND_THREAD, thread);
    return NULL;
}

Thread *thread_current(Threads *threads) {
    if (LIKELY(recent.instance == threads->instance))
        return recent.thread;
    const Program *program = threads->waits->program;
    if (program) {
        const uint64_t tid = (uint64_t)program->calls->tid(program);
        return thread_table_find(threads->table, tid) ?: thread_new(threads, tid);
    }
    /* After a fork the id is the parent's, but then every usable endpoint is a newer one. */
    if (threads->instance > recent.newest) {
        recent.tid = (uint64_t)gettid();
        recent.newest = threads->instance;
    }
    Thread *thread = thread_table_find(threads->table, recent.tid);
    if (!thread)
        thread = thread_new(threads, recent.tid);
    recent.instance = thread ? threads->instance : 0;
    recent.thread = thread;
    return thread;
}

void thread_free(Thread *thread) {
    Threads *threads = thread->threads;
    list_unlink(&thread->in_pollers);
    if (recent.thread == thread)
        recent.instance = 0;
    thread_table_remove(&threads->table, thread);
    counted_free(threads->counts, KIND_THREAD, thread);
}

void thread_wake(Thread *thread) {
    if (!thread->waiting)
        return;
    thread->waiting = false;
    list_unlink(&thread->in_waiting);
    if (thread->is_virtual)
        list_append(&thread->threads->ready_virtual, &thread->in_waiting);
    else
        wait_signal(thread->threads->waits, thread->waiter);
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
    PlainReturn *plain = counted_new(thread->threads->counts, KIND_WORK, sizeof *plain);
    if (plain)
        work_init(&plain->work, WORK_PLAIN_RETURN);
    return plain;
}

void thread_free_plain_return(Thread *thread, PlainReturn *plain) {
    if (plain != &thread->spare && plain != &thread->refusal)
        counted_free(thread->threads->counts, KIND_WORK, plain);
}

void process_queue(Threads *threads, Work *work) {
    list_append(&threads->work, &work->entry);
}

void thread_dispatch(Threads *threads) {
    unsigned position = 0;
    for (const List *entry = threads->work.next;
         entry != &threads->work && !list_is_empty(&threads->idle); entry = entry->next) {
        if (position++ < threads->dispatched)
            continue;
        /* Short calls are gone before a second thread is up; else the first one wakes it. */
        if (threads->dispatched > 0 && !threads->waits->driven)
            return;
        Thread *thread = CONTAINER_OF(threads->idle.next, Thread, in_waiting);
        if (!thread->is_virtual && wait_spares_sleeper(threads->waits, thread->waiter))
            return;
        thread->dispatched = true;
        threads->dispatched++;
        thread_wake(thread);
    }
}

void thread_start_waiting(Thread *thread, Waiter *waiter, bool takes_process_work) {
    thread->waiting = true;
    thread->waiter = waiter;
    if (takes_process_work)
        list_prepend(&thread->threads->idle, &thread->in_waiting);
}

void thread_stop_waiting(Thread *thread) {
    thread->waiting = false;
    thread->waiter = NULL;
    list_unlink(&thread->in_waiting);
    thread->threads->dispatched -= thread->dispatched;
    thread->dispatched = false;
}
