#include "driver/endpoint/calls/manager-call.h"
#include "base/clock.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/send.h"
#include "driver/endpoint/memory/address-probe.h"
#include <errno.h>

enum {
    MAX_MANAGERS = 4, /* the call itself may be what kills each of them */
    /* A manager that is ending can lose a call again, on a new link that it never reads. */
    MAX_SENDS = 4 * MAX_MANAGERS,
    FIRST_PAUSE_US = 500,
    LAST_PAUSE_US = 20000,
    MAX_STALE_ANSWERS = 8,
};

struct SavedCall {
    struct binder_transaction_data_sg transaction;
    unsigned sends;
    unsigned managers;
    uint64_t last_manager;
    uint64_t bytes[]; /* the offsets, the data, and the buffers that the data points to */
};

static uint8_t *append(uint8_t **end, binder_uintptr_t from, size_t size) {
    uint8_t *start = *end;
    if (size > 0)
        memcpy(start, (const void *)(uintptr_t)from, size);
    *end += pad8(size);
    return start;
}

/* Checks everything again, since another thread of the program may have changed it. */
static bool save_buffers(const struct binder_transaction_data_sg *copy, uint8_t *end) {
    const struct binder_transaction_data *data = &copy->transaction_data;
    const binder_size_t *offsets = (const binder_size_t *)(uintptr_t)data->data.ptr.offsets;
    const uint8_t *limit = end + copy->buffers_size;
    for (size_t i = 0; i < data->offsets_size / sizeof *offsets; i++) {
        struct binder_buffer_object buffer;
        if (offsets[i] > data->data_size || data->data_size - offsets[i] < sizeof buffer)
            continue;
        uint8_t *object = (uint8_t *)(uintptr_t)(data->data.ptr.buffer + offsets[i]);
        memcpy(&buffer, object, sizeof buffer);
        if (buffer.hdr.type != BINDER_TYPE_PTR)
            continue;
        if (buffer.length > (size_t)(limit - end) || !probe_readable(buffer.buffer, buffer.length))
            return false;
        buffer.buffer = (uintptr_t)append(&end, buffer.buffer, buffer.length);
        memcpy(object, &buffer, sizeof buffer);
    }
    return true;
}

/* For a call that has been sent, so its sizes are sound. NULL: it cannot be sent again. */
static SavedCall *save(const struct binder_transaction_data_sg *transaction) {
    const struct binder_transaction_data *data = &transaction->transaction_data;
    SavedCall *saved = malloc(sizeof *saved + data->offsets_size + pad8(data->data_size) +
                              transaction->buffers_size);
    if (!saved)
        return NULL;
    *saved = (SavedCall){.transaction = *transaction};
    struct binder_transaction_data *copy = &saved->transaction.transaction_data;
    uint8_t *end = (uint8_t *)saved->bytes;
    copy->data.ptr.offsets = (uintptr_t)append(&end, data->data.ptr.offsets, data->offsets_size);
    copy->data.ptr.buffer = (uintptr_t)append(&end, data->data.ptr.buffer, data->data_size);
    if (save_buffers(&saved->transaction, end))
        return saved;
    free(saved);
    return NULL;
}

static void count_send(SavedCall *saved, const Call *call) {
    saved->sends++;
    if (call->peer && call->peer->id != saved->last_manager) {
        saved->last_manager = call->peer->id;
        saved->managers++;
    }
}

/* Waits. True: there is a manager that succeeds the one that was found dead, or soon will. */
static bool await_successor(Calls *calls) {
    BrokerClient *broker = calls->broker;
    for (useconds_t pause = FIRST_PAUSE_US;; pause = MIN(2 * pause, LAST_PAUSE_US)) {
        Answer answer = {0};
        const int r = broker_request(broker, REQUEST_FIND_MANAGER, (Request){0}, NULL, 0, &answer);
        if ((r < 0 && r != -ENOENT) || (!answer.b && clock_now() >= broker->manager_due_until))
            return false;
        /* Also if it names one: the broker may be the last to hear of that one's death. */
        wait_unlock_to_sleep(calls->waits);
        program_before_sleep(calls->waits->program);
        usleep(pause);
        wait_lock(calls->waits);
        if (r == 0)
            return true;
    }
}

static void report_missing_broker(Thread *thread, uint32_t *command) {
    const BrokerClient *broker = thread->threads->broker;
    if (link_is_open(&broker->link) || broker->has_ended)
        return;
    *command = thread->error.command = BR_FAILED_REPLY;
    thread->error.param = -ECONNREFUSED;
}

/* Gives the call, or NULL if it was refused or is oneway. */
static Call *send_to_manager(Calls *calls, Thread *thread,
                             const struct binder_transaction_data_sg *transaction,
                             bool reads_next) {
    const bool is_oneway = transaction->transaction_data.flags & TF_ONE_WAY;
    PlainReturn *refusal = &thread->refusal;
    const StackEntry *top = thread->stack;
    for (unsigned tries = 0;; tries++) {
        send_transaction(calls, thread, transaction, false, reads_next);
        if (!work_is_queued(&refusal->work))
            break;
        if (refusal->command != BR_DEAD_REPLY)
            return NULL;
        if (is_oneway || tries == MAX_STALE_ANSWERS || !await_successor(calls)) {
            report_missing_broker(thread, &refusal->command);
            return NULL;
        }
        list_unlink(&refusal->work.entry);
        thread->has_waking_work = !list_is_empty(&thread->work);
    }
    if (is_oneway)
        return NULL;
    /* If it has ended already, its result is the last that was queued. */
    return thread->stack != top ? CONTAINER_OF(thread->stack, Call, stack_entry)
                                : CONTAINER_OF(thread->work.previous, Call, result.entry);
}

void manager_call_start(Calls *calls, Thread *thread,
                        const struct binder_transaction_data_sg *transaction, bool reads_next) {
    if (thread->is_virtual) {
        send_transaction(calls, thread, transaction, false, reads_next);
        return;
    }
    Call *call = send_to_manager(calls, thread, transaction, reads_next);
    if (call && !call->reply && !(call->flags & TF_CLEAR_BUF) && calls->peers->manager_keeps_names)
        call->saved = save(transaction);
    if (call && call->saved)
        count_send(call->saved, call);
}

bool manager_call_resend(Call *call) {
    SavedCall *saved = call->saved;
    Thread *thread = call->thread;
    if (call->handle != 0 || call->failure != BR_DEAD_REPLY)
        return false;
    if (!saved || saved->sends == MAX_SENDS || saved->managers == MAX_MANAGERS ||
        work_is_queued(&thread->refusal.work)) {
        report_missing_broker(thread, &call->failure);
        return false;
    }
    Call *again = send_to_manager(call->calls, thread, &saved->transaction, false);
    if (again) {
        /* The thread has read that the first one was accepted. */
        list_unlink(&again->accepted.entry);
        count_send(saved, again);
        again->saved = saved;
        call->saved = NULL;
    }
    return true;
}
