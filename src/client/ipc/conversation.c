#include "client/ipc/conversation.h"
#include "client/format/hidl.h"
#include "client/ipc/handler.h"
#include "client/ipc/object.h"
#include "client/ipc/thread-pool.h"
#include "driver/endpoint/waiting/cancellation.h"
#include <string.h>

enum {
    DRAIN_EXTRA_READS = 64 /* for calls that lie between the confirmations */
};

typedef int Exchange(Device *device, struct binder_write_read *exchange);

typedef struct Return {
    uint32_t code;
    union {
        struct binder_transaction_data_secctx call;
        struct binder_ptr_cookie node;
        binder_uintptr_t cookie;
    };
} Return;

void conversation_begin(Conversation *conversation, bm_connection *connection) {
    conversation->connection = connection;
    conversation->limit = NULL;
    conversation->is_draining = false;
    conversation->output_size = 0;
    conversation->input_size = 0;
    conversation->input_position = 0;
    connection_register_thread();
}

static struct binder_write_read output_of(const Conversation *conversation) {
    return (struct binder_write_read){.write_buffer = (uintptr_t)conversation->output,
                                      .write_size = conversation->output_size};
}

/*
 * A write stops short only after a failed transaction, which is always the last command, or on an
 * error that a second try would meet again. So nothing is kept.
 */
static void flush(Conversation *conversation) {
    struct binder_write_read exchange = output_of(conversation);
    conversation->output_size = 0;
    if (exchange.write_size > 0)
        device_exchange(&conversation->connection->device, &exchange);
}

static int write_and_read(Conversation *conversation, Exchange *perform) {
    Device *device = &conversation->connection->device;
    struct binder_write_read exchange = output_of(conversation);
    exchange.read_buffer = (uintptr_t)conversation->input;
    exchange.read_size = sizeof conversation->input;
    const int r = perform(device, &exchange);
    conversation->output_size = 0;
    conversation->input_size = r < 0 ? 0 : (size_t)exchange.read_consumed;
    conversation->input_position = 0;
    return r;
}

static int read_within_limit(Conversation *conversation, Exchange *perform) {
    Interrupter *interrupter = &conversation->connection->interrupter;
    LimitedRead reading = {.limit = conversation->limit};
    /* A thread that ended in there would leave its entry behind. */
    DEFER_CANCELLATION;
    interrupter_add(interrupter, &reading);
    const int r = write_and_read(conversation, perform);
    interrupter_remove(interrupter, &reading);
    return r;
}

void conversation_put(Conversation *conversation, uint32_t command, const void *argument) {
    const size_t size = _IOC_SIZE(command);
    if (sizeof conversation->output - conversation->output_size < sizeof command + size)
        flush(conversation);
    uint8_t *end = conversation->output + conversation->output_size;
    memcpy(end, &command, sizeof command);
    if (argument)
        memcpy(end + sizeof command, argument, size);
    conversation->output_size += sizeof command + size;
}

static bool next_return(Conversation *conversation, Return *next) {
    if (conversation->input_position >= conversation->input_size)
        return false;
    const uint8_t *at = conversation->input + conversation->input_position;
    memcpy(&next->code, at, sizeof next->code);
    const size_t size = _IOC_SIZE(next->code);
    next->call.secctx = 0;
    if (size > 0)
        memcpy(&next->call, at + sizeof next->code, MIN(size, sizeof next->call));
    conversation->input_position += sizeof next->code + size;
    return true;
}

/* What is queued goes out before a handler runs, since that may take any time. */
static void run_handler(Conversation *conversation, const Return *work) {
    flush(conversation);
    ThreadState *state = &thread_state;
    const ThreadState before = *state;
    state->serves = true;
    if (work->code == BR_DEAD_BINDER)
        proxy_announce_death(conversation->connection, work->cookie);
    else
        handler_serve(conversation, &work->call);
    *state = before;
}

static void act_on(Conversation *conversation, const Return *work) {
    switch (work->code) {
    case BR_TRANSACTION:
    case BR_TRANSACTION_SEC_CTX:
        run_handler(conversation, work);
        break;
    case BR_INCREFS:
    case BR_ACQUIRE:
        local_hold(local_of_cookie(work->node.cookie));
        conversation_put(conversation, work->code == BR_INCREFS ? BC_INCREFS_DONE : BC_ACQUIRE_DONE,
                         &work->node);
        break;
    case BR_RELEASE:
    case BR_DECREFS:
        local_release(local_of_cookie(work->node.cookie));
        break;
    case BR_DEAD_BINDER:
        conversation_put(conversation, BC_DEAD_BINDER_DONE, &work->cookie);
        if (!conversation->is_draining)
            run_handler(conversation, work);
        break;
    case BR_CLEAR_DEATH_NOTIFICATION_DONE:
        conversation->connection->unconfirmed_clears--;
        break;
    case BR_SPAWN_LOOPER:
        pool_grow(conversation->connection);
        break;
    default:
        break;
    }
}

static void act_on_all(Conversation *conversation) {
    Return work;
    while (next_return(conversation, &work))
        act_on(conversation, &work);
}

void conversation_end(Conversation *conversation) {
    act_on_all(conversation);
    flush(conversation);
    device_update_events(&conversation->connection->device);
}

int conversation_serve(Conversation *conversation, bool wait) {
    const int r = UNLIKELY(conversation->limit)
                      ? read_within_limit(conversation, device_await_work)
                      : write_and_read(conversation, wait ? device_await_work : device_try);
    act_on_all(conversation);
    return r;
}

void conversation_drain(bm_connection *connection, bool is_binder_thread) {
    if (connection->device.endpoint || connection->unconfirmed_clears <= 0 ||
        device_poll_fd(&connection->device) < 0)
        return;
    Conversation conversation;
    conversation_begin(&conversation, connection);
    conversation.is_draining = true;
    if (!is_binder_thread)
        conversation_put(&conversation, BC_ENTER_LOOPER, NULL);
    int reads = connection->unconfirmed_clears + DRAIN_EXTRA_READS;
    while (connection->unconfirmed_clears > 0 && reads-- > 0 &&
           conversation_serve(&conversation, false) == 0)
        continue;
    conversation_end(&conversation);
}

static int explain_refusal(Device *device) {
    struct binder_extended_error detail = {0};
    device_ioctl(device, BINDER_GET_EXTENDED_ERROR, &detail);
    switch (detail.param) {
    case -ENOSPC:
        return error_set(BM_FAILED_TRANSACTION,
                         "the receiver has no room: the parcel is too big, or too many are queued");
    case -ECONNREFUSED:
        return error_set(BM_DEAD_OBJECT, "the node has stopped");
    case -EPERM:
        return error_set(BM_FAILED_TRANSACTION,
                         "the driver forbade the call: the receiver takes no file descriptors, or "
                         "a security policy denies it");
    case 0: /* before Linux 5.19, and on the Rust driver */
        return error_set(BM_FAILED_TRANSACTION,
                         "the driver refused the call: the parcel may be too big, too many may be "
                         "queued, or the receiver may take no file descriptors");
    default:
        return error_set(BM_FAILED_TRANSACTION, "the driver refused the call: %s",
                         strerror(-detail.param));
    }
}

static void put_transaction(Conversation *conversation, uint32_t command,
                            const struct binder_transaction_data *transaction) {
    const size_t buffers_size = transaction->offsets_size ? hidl_buffers_size(transaction) : 0;
    if (LIKELY(buffers_size == 0))
        conversation_put(conversation, command, transaction);
    else
        conversation_put(conversation, command == BC_REPLY ? BC_REPLY_SG : BC_TRANSACTION_SG,
                         &(struct binder_transaction_data_sg){*transaction, buffers_size});
}

/* Reads once, or gives the call up. `is_sent`: an earlier read has taken it to the driver. */
static int await_reply_within_limit(Conversation *conversation, bool is_sent) {
    const int status =
        is_sent && limit_is_reached(conversation->limit) ? limit_check(conversation->limit) : 0;
    if (status < 0) {
        flush(conversation);
        if (device_abandon_call(&conversation->connection->device))
            return status;
    }
    const int r = read_within_limit(conversation, device_exchange_until_flushed);
    return r < 0 ? error_set(r, "the driver failed: %s", strerror(-r)) : 0;
}

int conversation_transact(Conversation *conversation, uint32_t command,
                          const struct binder_transaction_data *transaction,
                          struct binder_transaction_data *reply) {
    put_transaction(conversation, command, transaction);
    for (bool is_sent = false;; is_sent = true) {
        Return next;
        if (!next_return(conversation, &next)) {
            if (UNLIKELY(conversation->limit) && reply) {
                const int r = await_reply_within_limit(conversation, is_sent);
                if (r < 0)
                    return r;
                continue;
            }
            const int r = write_and_read(conversation, reply ? device_exchange : device_submit);
            if (r < 0)
                return error_set(r, "the driver failed: %s", strerror(-r));
            continue;
        }
        switch (next.code) {
        case BR_TRANSACTION_COMPLETE:
        case BR_ONEWAY_SPAM_SUSPECT:
        case ABI_BR_TRANSACTION_PENDING_FROZEN:
            if (!reply)
                return 0;
            break;
        case BR_REPLY:
            if (reply)
                *reply = next.call.transaction_data;
            return 0;
        case BR_DEAD_REPLY:
            return error_set(BM_DEAD_OBJECT,
                             "the object is dead: its process or its node has gone");
        case BR_FROZEN_REPLY:
            return error_set(BM_FROZEN_OBJECT, "the object's process is frozen");
        case BR_FAILED_REPLY:
            return explain_refusal(&conversation->connection->device);
        default:
            act_on(conversation, &next);
        }
    }
}

void conversation_send(bm_connection *connection, uint32_t command, const void *argument) {
    Conversation conversation;
    conversation_begin(&conversation, connection);
    conversation_put(&conversation, command, argument);
    conversation_end(&conversation);
}
