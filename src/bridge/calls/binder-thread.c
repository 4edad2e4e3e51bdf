#include "bridge/calls/binder-thread.h"
#include "bridge/calls/failure-log.h"

enum {
    MAX_SPARE_THREADS = 32,
    /* Then the sessions get their turn. */
    RETURNS_PER_POLL = 256,
};

struct BinderThread {
    BinderThreads *threads;
    DriverThread *driver_thread;
    List entry; /* busy or spare */
    List ready;
    IndexEntry by_chain;
    uint64_t chain;
    bool is_listed; /* in `by_chain`, which has only the first thread of a chain */
    StackFrame *top;
    size_t depth;
};

static const DriverOps *ops_of(const BinderThreads *threads) {
    return threads->shared->driver->ops;
}

static void thread_free(BinderThread *thread) {
    if (!thread)
        return;
    ops_of(thread->threads)->thread_free(thread->driver_thread);
    list_unlink(&thread->ready);
    free(thread);
}

static BinderThread *thread_take(BinderThreads *threads) {
    BinderThread *thread = LIST_POP(&threads->spare, BinderThread, entry);
    if (thread) {
        threads->n_spare--;
        return thread;
    }
    thread = memory_zeroed(sizeof *thread);
    thread->threads = threads;
    list_init(&thread->entry);
    list_init(&thread->ready);
    thread->driver_thread = ops_of(threads)->thread_new(threads->shared->driver, thread);
    if (thread->driver_thread)
        return thread;
    free(thread);
    return NULL;
}

static void thread_put_back(BinderThread *thread, bool is_reusable) {
    BinderThreads *threads = thread->threads;
    if (thread->is_listed)
        index_remove(&threads->by_chain, &thread->by_chain);
    thread->is_listed = false;
    list_unlink(&thread->entry);
    list_unlink(&thread->ready);
    if (!is_reusable || threads->n_spare == MAX_SPARE_THREADS) {
        thread_free(thread);
        return;
    }
    list_prepend(&threads->spare, &thread->entry);
    threads->n_spare++;
}

static void thread_begin_chain(BinderThread *thread, uint64_t chain) {
    BinderThreads *threads = thread->threads;
    thread->chain = chain ? chain : shared_random(threads->shared);
    thread->is_listed = !index_find(&threads->by_chain, thread->chain);
    if (thread->is_listed)
        index_add(&threads->by_chain, &thread->by_chain, thread->chain);
    list_append(&threads->busy, &thread->entry);
}

static void make_ready(BinderThread *thread) {
    if (!list_is_linked(&thread->ready))
        list_append(&thread->threads->ready, &thread->ready);
}

static void push(BinderThread *thread, StackFrame *frame, StackFrameReturned *returned,
                 StackFrameUncovered *uncovered) {
    *frame = (StackFrame){thread, thread->top, returned, uncovered};
    thread->top = frame;
    thread->depth++;
    if (returned)
        make_ready(thread);
}

/* Returns the frame that is now on top. Without one, the thread is gone. */
static StackFrame *pop(BinderThread *thread, bool is_reusable) {
    StackFrame *top = thread->top->below;
    thread->top->thread = NULL;
    thread->top = top;
    thread->depth--;
    if (!top)
        thread_put_back(thread, is_reusable);
    else if (top->returned)
        make_ready(thread);
    return top;
}

static bool is_notice(uint32_t command) {
    return command == BR_INCREFS || command == BR_ACQUIRE || command == BR_RELEASE ||
           command == BR_DECREFS || command == BR_DEAD_BINDER;
}

/* The driver's word on a reply or a oneway call, which it has as soon as that is sent. */
static uint32_t await_outcome(BinderThread *thread) {
    BinderThreads *threads = thread->threads;
    for (;;) {
        DriverReturn item;
        const int r = ops_of(threads)->receive(thread->driver_thread, &item);
        if (r < 0) {
            threads->shared->error = r;
            return BR_DEAD_REPLY;
        }
        if (!is_notice(item.command))
            return item.command;
        objects_on_notice(threads->objects, &item);
    }
}

static Failure explain(uint32_t command, int error) {
    if (command == BR_DEAD_REPLY)
        return (Failure){FAILURE_DEAD, "the object has died"};
    if (command == BR_FROZEN_REPLY)
        return (Failure){FAILURE_REFUSED, "the receiver is frozen"};
    if (error == -ENOSPC || error == -EMSGSIZE)
        return (Failure){FAILURE_REFUSED, "the parcel does not fit its receiver's buffer"};
    if (error == -EPERM)
        return (Failure){FAILURE_REFUSED, "the receiver does not accept descriptors"};
    return (Failure){FAILURE_REFUSED, "the driver refused the transaction"};
}

static void finish_call(BinderThread *thread, const struct binder_transaction_data *reply,
                        Failure failure) {
    StackFrame *frame = thread->top;
    StackFrame *below = pop(thread, true);
    frame->returned(frame, reply, failure);
    if (below)
        below->uncovered(below);
}

static void replace_listener(BinderThreads *threads) {
    threads->listener = thread_take(threads);
    if (threads->listener)
        make_ready(threads->listener);
}

static void on_call(BinderThread *thread, const struct binder_transaction_data *call) {
    BinderThreads *threads = thread->threads;
    if (!(call->flags & TF_ONE_WAY) && thread == threads->listener) {
        thread_begin_chain(thread, 0);
        threads->listener = NULL;
    }
    threads->incoming(threads, thread, call);
    driver_parcel_free(threads->shared->driver, call);
}

static bool thread_step(BinderThread *thread) {
    BinderThreads *threads = thread->threads;
    const bool is_listener = thread == threads->listener;
    if (!is_listener && !(thread->top && thread->top->returned))
        return false;
    DriverReturn item;
    const int r = (is_listener ? ops_of(threads)->accept
                               : ops_of(threads)->receive)(thread->driver_thread, &item);
    if (r < 0) {
        if (r != -EAGAIN)
            threads->shared->error = r;
        return false;
    }
    make_ready(thread);
    if (is_notice(item.command)) {
        objects_on_notice(threads->objects, &item);
    } else if (item.command == BR_TRANSACTION) {
        on_call(thread, &item.transaction);
    } else if (item.command == BR_REPLY && !is_listener) {
        finish_call(thread, &item.transaction, (Failure){0});
        driver_parcel_free(threads->shared->driver, &item.transaction);
    } else if (item.command != BR_TRANSACTION_COMPLETE && !is_listener) {
        const int error = item.command == BR_FAILED_REPLY
                              ? ops_of(threads)->take_error(thread->driver_thread)
                              : 0;
        finish_call(thread, NULL, explain(item.command, error));
    }
    return true;
}

bool binder_threads_poll(BinderThreads *threads) {
    bool found = false;
    for (int i = 0; i < RETURNS_PER_POLL && threads->shared->error == 0; i++) {
        if (!threads->listener)
            replace_listener(threads);
        BinderThread *thread = LIST_POP(&threads->ready, BinderThread, ready);
        if (!thread)
            thread = ops_of(threads)->next_ready(threads->shared->driver);
        if (!thread)
            break;
        found |= thread_step(thread);
    }
    return found;
}

static const Failure no_thread = {FAILURE_REFUSED, "the bridge has no binder thread to spare"};

static BinderThread *thread_for_chain(BinderThreads *threads, uint64_t chain) {
    BinderThread *thread = INDEX_FIND(&threads->by_chain, chain, BinderThread, by_chain);
    if (thread && thread->top->uncovered)
        return thread;
    thread = thread_take(threads);
    if (thread)
        thread_begin_chain(thread, chain);
    return thread;
}

Failure binder_threads_call(BinderThreads *threads, StackFrame *frame, StackFrameReturned *returned,
                            uint64_t chain, const struct binder_transaction_data *head,
                            Parcel *parcel, uid_t uid) {
    BinderThread *thread = thread_for_chain(threads, chain);
    if (!thread)
        return no_thread;
    if (thread->depth >= MAX_NESTING)
        return (Failure){FAILURE_REFUSED, "calls are nested too deeply"};
    const Failure failure = driver_parcel_send(threads->objects, thread->driver_thread,
                                               BC_TRANSACTION_SG, head, parcel, uid);
    if (!failure.reason)
        push(thread, frame, returned, NULL);
    else if (!thread->top)
        thread_put_back(thread, true);
    return failure;
}

Failure binder_threads_call_raw(BinderThreads *threads, StackFrame *frame,
                                StackFrameReturned *returned,
                                const struct binder_transaction_data *transaction) {
    BinderThread *thread = thread_for_chain(threads, 0);
    if (!thread)
        return no_thread;
    const struct binder_transaction_data_sg whole = {.transaction_data = *transaction};
    ops_of(threads)->send(thread->driver_thread, BC_TRANSACTION_SG, &whole, DRIVER_OWN_UID);
    push(thread, frame, returned, NULL);
    return (Failure){0};
}

int binder_threads_call_oneway(BinderThreads *threads, const struct binder_transaction_data *head,
                               Parcel *parcel, uid_t uid, Failure *failure) {
    BinderThread *thread = threads->sender;
    const int r = driver_parcel_prepare(threads->objects, parcel);
    if (r == -EINPROGRESS)
        return -EAGAIN;
    *failure = r < 0 ? failure_no_proxy
                     : driver_parcel_send(threads->objects, thread->driver_thread,
                                          BC_TRANSACTION_SG, head, parcel, uid);
    if (failure->reason)
        return -ENOBUFS;
    const uint32_t outcome = await_outcome(thread);
    if (outcome == BR_TRANSACTION_COMPLETE)
        return 0;
    const int error =
        outcome == BR_FAILED_REPLY ? ops_of(threads)->take_error(thread->driver_thread) : -EPIPE;
    if (error == -ENOSPC || (error == 0 && parcel->n_offsets == 0))
        return -EAGAIN;
    *failure = explain(outcome, error);
    return -ECOMM;
}

uint64_t stack_frame_serve(StackFrame *frame, BinderThread *thread,
                           StackFrameUncovered *uncovered) {
    push(thread, frame, NULL, uncovered);
    return thread->depth <= MAX_NESTING ? thread->chain : 0;
}

bool stack_frame_is_on_top(const StackFrame *frame) {
    return frame->thread->top == frame;
}

Failure stack_frame_reply(StackFrame *frame, uint32_t flags, Parcel *parcel, uid_t uid) {
    BinderThread *thread = frame->thread;
    if (!thread->threads->is_closing) {
        const struct binder_transaction_data head = {.flags = flags};
        const Failure failure = driver_parcel_send(thread->threads->objects, thread->driver_thread,
                                                   BC_REPLY_SG, &head, parcel, uid);
        if (failure.reason)
            return failure;
        await_outcome(thread);
    }
    pop(thread, true);
    return (Failure){0};
}

void stack_frame_fail(StackFrame *frame, FailureKind kind) {
    BinderThread *thread = frame->thread;
    /* A thread that exits gives its caller the driver's own BR_DEAD_REPLY. */
    if (thread->threads->is_closing || (kind == FAILURE_DEAD && thread->depth == 1)) {
        pop(thread, false);
        return;
    }
    const int32_t status = failure_status(kind);
    const struct binder_transaction_data_sg reply =
        kind == FAILURE_REFUSED ? transaction_undeliverable() : transaction_of_status(&status);
    ops_of(thread->threads)->send(thread->driver_thread, BC_REPLY_SG, &reply, DRIVER_OWN_UID);
    await_outcome(thread);
    pop(thread, true);
}

int binder_threads_init(BinderThreads *threads, Objects *objects, IncomingCall *incoming) {
    *threads = (BinderThreads){.shared = objects->shared, .objects = objects, .incoming = incoming};
    list_init(&threads->busy);
    list_init(&threads->spare);
    list_init(&threads->ready);
    threads->sender = thread_take(threads);
    replace_listener(threads);
    return threads->sender && threads->listener ? 0 : -ENOMEM;
}

void binder_threads_deinit(BinderThreads *threads) {
    for (BinderThread *thread; (thread = LIST_POP(&threads->busy, BinderThread, entry));) {
        /* Each call that was made uncovers a served one, which then ends too. */
        if (thread->depth > 2)
            list_prepend(&threads->busy, &thread->entry);
        finish_call(thread, NULL, (Failure){FAILURE_DEAD, "the bridge is stopping"});
    }
    for (BinderThread *thread; (thread = LIST_POP(&threads->spare, BinderThread, entry));)
        thread_free(thread);
    thread_free(threads->listener);
    thread_free(threads->sender);
}
