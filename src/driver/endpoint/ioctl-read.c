#include "driver/endpoint/calls/incoming-fds.h"
#include "driver/endpoint/calls/manager-call.h"
#include "driver/endpoint/calls/oneway-queue.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/transaction.h"
#include "driver/endpoint/ioctl-write-read.h"
#include "driver/endpoint/memory/address-probe.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/death-freeze-watch.h"
#include <errno.h>

enum {
    /* The longest thing that one piece of work writes. */
    ITEM_SIZE = sizeof(uint32_t) + sizeof(struct binder_transaction_data_secctx),
    USUAL_READ_SIZE = 4096,
};

typedef struct Reading {
    Thread *thread;
    uint64_t buffer;
    uint64_t size;
    uint64_t used;
    uint64_t checked; /* so many bytes are known to be writable */
} Reading;

static bool can_write(Reading *reading, size_t size) {
    return reading->used + size <= reading->checked ||
           probe_writable(reading->buffer + reading->used, size);
}

static inline void put(Reading *reading, uint32_t command, const void *argument, size_t size) {
    uint8_t *to = (uint8_t *)(uintptr_t)(reading->buffer + reading->used);
    memcpy(to, &command, sizeof command);
    if (size > 0)
        memcpy(to + sizeof command, argument, size);
    reading->used += sizeof command + size;
}

static inline void emit(Reading *reading, uint32_t command, const void *argument, size_t size) {
    put(reading, command, argument, size);
    command_count(endpoint_of(reading->thread)->returned, command);
}

static void emit_transaction(Reading *reading, Transaction *transaction) {
    struct binder_transaction_data_secctx out;
    transaction_read(transaction, reading->thread, &out);
    if (out.secctx)
        emit(reading, BR_TRANSACTION_SEC_CTX, &out, sizeof out);
    else
        emit(reading, transaction->kind == CALL_REPLY ? BR_REPLY : BR_TRANSACTION, &out,
             sizeof out.transaction_data);
}

static void emit_node(Reading *reading, BinderNode *node) {
    const struct binder_ptr_cookie which = {node->pointer, node->cookie};
    uint32_t commands[NODE_MAX_NOTICES];
    const size_t count = node_take_notices(node, commands);
    for (size_t i = 0; i < count; i++)
        emit(reading, commands[i], &which, sizeof which);
}

/* The four below return true if the read ends with this item. */

static bool emit_call(Reading *reading, Transaction *call) {
    const bool retired = call->target->retired;
    if (UNLIKELY(retired || !incoming_fds_install(call))) {
        transaction_discard(call, (FailureReason){retired ? OUTCOME_DEAD : OUTCOME_FAILED, 0});
        oneway_feed_starved(&endpoint_of(reading->thread)->calls);
        return false;
    }
    emit_transaction(reading, call);
    return true;
}

static bool emit_result(Reading *reading, Call *call) {
    Transaction *reply = call->reply;
    if (UNLIKELY(reply && !incoming_fds_install(reply))) {
        emit(reading, BR_FAILED_REPLY, NULL, 0);
        call_free(call);
        return false;
    }
    if (reply)
        emit_transaction(reading, reply);
    else if (!manager_call_resend(call))
        emit(reading, call->failure, NULL, 0);
    call->reply = NULL;
    call_free(call);
    return reply != NULL;
}

static bool emit_watch(Reading *reading, Watch *watch) {
    AbiFrozenState argument;
    const uint32_t command = watch_read(&endpoint_of(reading->thread)->tables, watch, &argument);
    emit(reading, command, &argument, MIN(_IOC_SIZE(command), sizeof argument));
    return command == BR_DEAD_BINDER || command == ABI_BR_FROZEN_BINDER;
}

static bool emit_work(Reading *reading, Work *work) {
    switch (work->type) {
    case WORK_PLAIN_RETURN:
        emit(reading, CONTAINER_OF(work, PlainReturn, work)->command, NULL, 0);
        thread_free_plain_return(reading->thread, CONTAINER_OF(work, PlainReturn, work));
        break;
    case WORK_ACCEPTED:
        emit(reading, BR_TRANSACTION_COMPLETE, NULL, 0);
        break;
    case WORK_RESULT:
        return emit_result(reading, CONTAINER_OF(work, Call, result));
    case WORK_TRANSACTION:
        return emit_call(reading, CONTAINER_OF(work, Transaction, work));
    case WORK_NODE:
        emit_node(reading, CONTAINER_OF(work, BinderNode, work));
        break;
    case WORK_DEATH:
    case WORK_FREEZE:
        return emit_watch(reading, CONTAINER_OF(work, Watch, work));
    }
    return false;
}

/* False if a signal has taken the intercepted thread away, so that the work must stay queued. */
static bool give_fds(Work *work) {
    Transaction *transaction = NULL;
    if (work->type == WORK_TRANSACTION)
        transaction = CONTAINER_OF(work, Transaction, work);
    else if (work->type == WORK_RESULT)
        transaction = CONTAINER_OF(work, Call, result)->reply;
    return !transaction || (transaction->target && transaction->target->retired) ||
           incoming_fds_give(transaction);
}

/* Returns 1 if it ran out of work, 0 if the read ends for another reason, or -EFAULT. */
static int emit_all(Reading *reading, bool takes_process_work) {
    Thread *thread = reading->thread;
    for (;;) {
        List *queue = &thread->work;
        if (list_is_empty(queue) && takes_process_work)
            queue = &thread->threads->work;
        if (list_is_empty(queue))
            return 1;
        if (reading->used + ITEM_SIZE > reading->size)
            return 0;
        if (!can_write(reading, ITEM_SIZE))
            return -EFAULT;
        if (UNLIKELY(thread->threads->waits->program) &&
            !give_fds(LIST_FIRST_OF(queue, Work, entry)))
            return 0;
        const bool ends = emit_work(reading, LIST_POP(queue, Work, entry));
        if (list_is_empty(&thread->work))
            thread->has_waking_work = false;
        if (ends)
            return 0;
    }
}

static int await_work(Thread *thread, bool takes_process_work, bool may_wait) {
    Endpoint *endpoint = endpoint_of(thread);
    if (takes_process_work && !thread->is_virtual) {
        priority_set(&thread->priority, endpoint->threads.default_nice);
        private_table_sweep(endpoint->waits.table);
    }
    while (!thread_has_work(thread, takes_process_work) && !thread->told_ready) {
        if (!may_wait)
            return -EAGAIN;
        if (program_was_interrupted(endpoint->waits.program))
            return -EINTR;
        Waiter waiter = {0};
        thread_start_waiting(thread, &waiter, takes_process_work);
        const int r =
            wait_for_signal(&endpoint->waits, &waiter, takes_process_work ? WAIT_WORK : WAIT_REPLY);
        thread_stop_waiting(thread);
        if (program_was_interrupted(endpoint->waits.program))
            return -EINTR;
        if (r < 0 && !thread_has_work(thread, takes_process_work))
            return r;
    }
    return 0;
}

static void request_looper(const Reading *reading) {
    static const uint32_t command = BR_SPAWN_LOOPER;
    const Thread *thread = reading->thread;
    Endpoint *endpoint = endpoint_of(thread);
    if (thread->is_looper && !endpoint->threads.thread_requested &&
        list_is_empty(&endpoint->threads.idle) &&
        endpoint->threads.started_threads < endpoint->threads.max_threads &&
        probe_writable(reading->buffer, sizeof command)) {
        endpoint->threads.thread_requested = true;
        memcpy((void *)(uintptr_t)reading->buffer, &command, sizeof command);
        command_count(endpoint->returned, command);
    }
}

/* Whether a call is next, and nothing on the links can say that its caller has gone. */
static bool is_call_next(const Thread *thread) {
    const Work *next = LIST_FIRST_OF(&thread->threads->work, Work, entry);
    if (!next || next->type != WORK_TRANSACTION || !thread_is_available(thread))
        return false;
    const Transaction *call = CONTAINER_OF(next, const Transaction, work);
    return call->kind == CALL_ONEWAY ||
           (!link_has_news(&call->from->link) && !link_has_news(&thread->threads->broker->link));
}

int exchange_read(Thread *thread, struct binder_write_read *exchange, bool may_wait) {
    Endpoint *endpoint = endpoint_of(thread);
    Reading reading = {thread, exchange->read_buffer, exchange->read_size, exchange->read_consumed,
                       0};
    if (probe_writable(reading.buffer, MIN(reading.size, USUAL_READ_SIZE)))
        reading.checked = MIN(reading.size, USUAL_READ_SIZE);
    if (reading.used == 0) {
        if (!can_write(&reading, sizeof(uint32_t)))
            return -EFAULT;
        put(&reading, BR_NOOP, NULL, 0);
    }
    /* What the links bring would queue behind the work that is there, unless it is for this thread.
     */
    if (thread->stack || (!thread->has_waking_work && !is_call_next(thread)))
        read_links(&endpoint->waits);

    thread->told_ready &= may_wait;
    for (;;) {
        const bool takes_process_work = thread_is_available(thread);
        int r = await_work(thread, takes_process_work, may_wait);
        if (r == 0)
            r = emit_all(&reading, takes_process_work);
        if (r < 0)
            return r;
        if (r == 0 || reading.used != sizeof(uint32_t) || thread->must_return || thread->told_ready)
            break;
        thread->has_waking_work = false;
        if (takes_process_work && endpoint->broker.has_ended)
            return -ECONNREFUSED;
    }
    thread->told_ready = false;
    request_looper(&reading);
    exchange->read_consumed = reading.used;
    return 0;
}
