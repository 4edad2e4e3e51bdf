#include "driver/endpoint/calls/manager-call.h"
#include "driver/endpoint/calls/oneway-queue.h"
#include "driver/endpoint/calls/send.h"
#include "driver/endpoint/ioctl-write-read.h"
#include "driver/endpoint/memory/address-probe.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/death-freeze-watch.h"
#include "driver/endpoint/objects/handle-table.h"
#include <errno.h>

typedef union CommandArgument {
    struct binder_transaction_data_sg transaction;
    struct binder_ptr_cookie node;
    struct binder_handle_cookie watch;
    binder_uintptr_t pointer;
    uint32_t handle;
} CommandArgument;

static void free_buffer(Endpoint *endpoint, binder_uintptr_t address) {
    Transaction *transaction = map_find(&endpoint->calls.map, address);
    if (!transaction)
        return;
    if (transaction->kind == CALL_ONEWAY)
        oneway_end_serving(transaction);
    else
        read_links_if_broker_wrote(&endpoint->broker);
    transaction_free_buffer(transaction);
    if (UNLIKELY(!list_is_empty(&endpoint->calls.starved)))
        oneway_feed_starved(&endpoint->calls);
}

static void register_looper(Thread *thread) {
    Endpoint *endpoint = endpoint_of(thread);
    if (!thread->has_entered && endpoint->threads.thread_requested) {
        endpoint->threads.thread_requested = false;
        endpoint->threads.started_threads++;
    }
    thread->is_looper = true;
}

static int run_bookkeeping(Thread *thread, uint32_t command, const CommandArgument *argument) {
    Endpoint *endpoint = endpoint_of(thread);
    read_links(&endpoint->waits);
    switch (command) {
    case BC_ACQUIRE:
    case BC_INCREFS:
        return ref_increment(&endpoint->tables, argument->handle, command == BC_ACQUIRE);
    case BC_RELEASE:
    case BC_DECREFS:
        ref_decrement(&endpoint->tables, argument->handle, command == BC_RELEASE);
        return 0;
    case BC_ACQUIRE_DONE:
    case BC_INCREFS_DONE:
        node_confirm(&endpoint->tables, &argument->node, command == BC_ACQUIRE_DONE);
        return 0;
    case BC_REGISTER_LOOPER:
        register_looper(thread);
        return 0;
    case BC_ENTER_LOOPER:
        thread->is_looper = thread->has_entered = true;
        return 0;
    case BC_EXIT_LOOPER:
        return 0;
    case BC_REQUEST_DEATH_NOTIFICATION:
        return watch_request_death(&endpoint->tables, &argument->watch);
    case BC_CLEAR_DEATH_NOTIFICATION:
        watch_clear_death(&endpoint->tables, thread, &argument->watch);
        return 0;
    case BC_DEAD_BINDER_DONE:
        watch_confirm_death(&endpoint->tables, thread, argument->pointer);
        return 0;
    case ABI_BC_REQUEST_FREEZE_NOTIFICATION:
        return watch_request_freeze(&endpoint->tables, &argument->watch);
    case ABI_BC_CLEAR_FREEZE_NOTIFICATION:
        return watch_clear_freeze(&endpoint->tables, &argument->watch);
    case ABI_BC_FREEZE_NOTIFICATION_DONE:
        return watch_confirm_freeze(&endpoint->tables, argument->pointer);
    default:
        return -EINVAL;
    }
}

static int run(Thread *thread, uint32_t command, CommandArgument *argument, bool reads_next) {
    Endpoint *endpoint = endpoint_of(thread);
    switch (command) {
    case BC_TRANSACTION:
        argument->transaction.buffers_size = 0;
        /* fall through */
    case BC_TRANSACTION_SG:
        if (UNLIKELY(argument->transaction.transaction_data.target.handle == 0))
            manager_call_start(&endpoint->calls, thread, &argument->transaction, reads_next);
        else
            send_transaction(&endpoint->calls, thread, &argument->transaction, false, reads_next);
        return 0;
    case BC_REPLY:
        argument->transaction.buffers_size = 0;
        /* fall through */
    case BC_REPLY_SG:
        send_transaction(&endpoint->calls, thread, &argument->transaction, true, reads_next);
        return 0;
    case BC_FREE_BUFFER:
        free_buffer(endpoint, argument->pointer);
        return 0;
    default:
        return run_bookkeeping(thread, command, argument);
    }
}

/* Like the kernel, this reads a command to its end even where that lies past `write_size`. */
static int fetch(const struct binder_write_read *exchange, bool checked, size_t offset, void *to,
                 size_t size) {
    const uint64_t address = exchange->write_buffer + offset;
    if ((!checked || offset + size > exchange->write_size) && !probe_readable(address, size))
        return -EFAULT;
    memcpy(to, (const void *)(uintptr_t)address, size);
    return 0;
}

int exchange_write(Thread *thread, struct binder_write_read *exchange) {
    const bool checked = exchange->write_size <= MAP_SIZE_LIMIT &&
                         probe_readable(exchange->write_buffer, exchange->write_size);
    if (thread->stack && thread->stack->outgoing)
        read_links(thread->threads->waits);
    while (exchange->write_consumed < exchange->write_size &&
           !work_is_queued(&thread->refusal.work)) {
        const size_t offset = exchange->write_consumed;
        uint32_t command = 0;
        CommandArgument argument;
        int r = fetch(exchange, checked, offset, &command, sizeof command);
        if (r < 0)
            return r;
        if (_IOC_TYPE(command) != 'c' || _IOC_SIZE(command) > sizeof argument)
            return -EINVAL;
        r = fetch(exchange, checked, offset + sizeof command, &argument, _IOC_SIZE(command));
        if (r == 0)
            r = run(thread, command, &argument, exchange->read_size > 0);
        if (r < 0)
            return r;
        command_count(endpoint_of(thread)->written, command);
        exchange->write_consumed += sizeof command + _IOC_SIZE(command);
    }
    return 0;
}
