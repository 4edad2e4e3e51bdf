/* Binder threads, their call stacks, and the queues of work that they read. */
#pragma once

#include "base/table.h"
#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/threads/priority.h"
#include "driver/link/object-counts.h"

typedef struct EndpointThread Thread;

/* All the binder threads of an endpoint. */
typedef struct Threads {
    Waits *waits;
    const BrokerClient *broker;
    ObjectCounts *counts;
    uint64_t instance; /* never shared with another endpoint of this process */
    int default_nice;

    Thread *table;
    List idle;           /* threads that wait for the process's work, latest first */
    unsigned dispatched; /* taken from there for that work, but not yet running */
    List work;           /* for any thread */
    List ready_virtual;  /* see endpoint_next_thread */
    uint32_t max_threads;
    uint32_t started_threads;
    bool thread_requested;

    List pollers; /* threads that have polled or tried */
    bool level;   /* whether `level_fd` is readable */
} Threads;

typedef enum WorkType {
    WORK_PLAIN_RETURN, /* PlainReturn */
    WORK_ACCEPTED,     /* Call.accepted */
    WORK_RESULT,       /* Call.result */
    WORK_TRANSACTION,  /* Transaction.work */
    WORK_NODE,         /* BinderNode.work */
    WORK_DEATH,        /* Watch.work */
    WORK_FREEZE,       /* Watch.work */
} WorkType;

typedef struct Work {
    List entry;
    WorkType type;
} Work;

/* A return command without arguments. */
typedef struct PlainReturn {
    Work work;
    uint32_t command;
} PlainReturn;

/* On a call stack: inside a Call if outgoing, else inside a Transaction. */
typedef struct StackEntry {
    struct StackEntry *below;
    bool outgoing;
} StackEntry;

/* The same structure stands for a thread of the system and for a virtual thread. */
struct EndpointThread {
    Threads *threads;
    uint64_t key; /* the thread's id, or the virtual thread's address */
    UT_hash_handle by_key;
    bool is_virtual;
    void *owner;
    uint32_t mapped_uid;

    List work;
    bool has_waking_work; /* some of `work` is reason enough to return from a read */
    bool must_return;     /* it is new, or was flushed */
    bool is_looper;
    bool has_entered; /* as a looper of its own accord */
    StackEntry *stack;
    PlainReturn refusal; /* while queued, the thread's writes stop */
    PlainReturn spare;
    struct binder_extended_error error;
    Priority priority;

    bool waiting;
    Waiter *waiter;  /* NULL for a virtual thread */
    List in_waiting; /* in `idle` or `ready_virtual` */
    bool dispatched;

    List in_pollers;
    bool polling;
    bool told_ready; /* so its next read must not wait, even if another thread took the work */
};

TABLE_DEFINE(thread_table, Thread, key, by_key)

static inline void work_init(Work *work, WorkType type) {
    list_init(&work->entry);
    work->type = type;
}

static inline bool work_is_queued(const Work *work) {
    return list_is_linked(&work->entry);
}

void threads_init(Threads *threads, const BrokerClient *broker, ObjectCounts *counts);

/* A key of 0 makes a virtual thread. NULL when memory runs out. */
Thread *thread_new(Threads *threads, uint64_t key);
/* The calling thread's, made on first use. */
Thread *thread_current(Threads *threads);

/* Its queue and its call stack must be empty; see thread_exit. */
void thread_free(Thread *thread);

/* 0 for NULL or a virtual thread. */
static inline uint64_t thread_tid(const Thread *thread) {
    return thread && !thread->is_virtual ? thread->key : 0;
}

static inline bool thread_is_available(const Thread *thread) {
    return !thread->stack && list_is_empty(&thread->work);
}

static inline bool thread_has_work(const Thread *thread, bool takes_process_work) {
    const Threads *threads = thread->threads;
    return thread->has_waking_work || thread->must_return ||
           (takes_process_work && (!list_is_empty(&threads->work) || threads->broker->has_ended));
}

/* Queues work that is read along with the next thing that wakes the thread. */
void thread_queue_quietly(Thread *thread, Work *work);
void thread_queue(Thread *thread, Work *work);
/* A plain return to queue, or NULL when memory runs out. */
PlainReturn *thread_new_plain_return(Thread *thread);
void thread_free_plain_return(Thread *thread, PlainReturn *plain);

/* Some thread is woken for it when the lock is given up, unless this one takes it first. */
void process_queue(Threads *threads, Work *work);
/* Wakes idle threads for the process's work, the latest to have begun waiting first.
 */
void thread_dispatch(Threads *threads);
void thread_wake(Thread *thread);

void thread_start_waiting(Thread *thread, Waiter *waiter, bool takes_process_work);
void thread_stop_waiting(Thread *thread);
