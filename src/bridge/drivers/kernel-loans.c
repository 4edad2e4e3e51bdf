/*
 * How the main open comes by a proxy for a send. kernel.h has the design.
 *
 * A new proxy needs an open, a look-up of the gate, and a call to the gate. Waking the
 * servicemanager or a worker costs more than any of those, so a batch of proxies takes each step
 * together. The loop waits for the servicemanager no longer than a slice. Each proxy keeps how far
 * it has come, so that the next request for it goes on from there.
 */
#include "base/log.h"
#include "bridge/drivers/kernel.h"
#include "client/manager/private-protocol.h"
#include <poll.h>

#define MANAGER_WARNING_NS (2 * NS_PER_SECOND)
/* Loans are queued at once, so only a flood of calls ahead of them can take this long to read. */
#define LOAN_TIMEOUT_NS (10 * DRIVER_SLICE_NS)
/* A send that has not asked for its proxies again in this time has been given up. */
#define PREPARED_NS (3 * NS_PER_SECOND)

enum {
    LOANS_PER_BATCH = 64
};

typedef struct Loan {
    KernelProxy *proxy;
    bool strong;
    bool has_failed;
} Loan;

typedef struct Batch {
    Kernel *kernel;
    Loan loans[LOANS_PER_BATCH];
    size_t count;
} Batch;

static void warn_of_silence(Kernel *kernel) {
    if (!kernel->manager_is_silent)
        log_warning("calls that bring new objects are waiting: the servicemanager does not answer");
    kernel->manager_is_silent = true;
}

/* Reads the end of a call that the loop's thread made to the servicemanager at `asked_at`. */
static int take_answer(Kernel *kernel, int fd, uint64_t asked_at,
                       struct binder_transaction_data *reply) {
    ReturnBuffer returns = {0};
    for (;;) {
        DriverReturn item;
        const int r = open_read(fd, &returns, &item);
        if (r == -EAGAIN) {
            const uint64_t now = clock_now();
            struct pollfd readable = {.fd = fd, .events = POLLIN};
            if (!kernel->manager_is_silent && driver_has_time(&kernel->base) &&
                poll(&readable, 1, clock_timeout_ms(asked_at + DRIVER_SLICE_NS, now)) != 0)
                continue;
            if (now >= asked_at + MANAGER_WARNING_NS)
                warn_of_silence(kernel);
            return -EINPROGRESS;
        }
        if (r < 0 || item.command == BR_TRANSACTION) {
            ioctl(fd, BINDER_THREAD_EXIT, NULL);
            return -EPROTO;
        }
        if (item.command == BR_REPLY) {
            kernel->manager_is_silent = false;
            *reply = item.transaction;
            return 0;
        }
        if (_IOC_SIZE(item.command) == 0 && item.command != BR_TRANSACTION_COMPLETE)
            return -ECOMM;
    }
}

static int ask_manager(Kernel *kernel, int fd, uint32_t code, const FlatWriter *writer) {
    struct binder_transaction_data call = {.code = code};
    flat_writer_attach(writer, &call);
    if (writer->error < 0)
        return writer->error;
    commands_add(&kernel->commands, BC_TRANSACTION, &call);
    return commands_flush(&kernel->commands, fd, NULL);
}

static int register_gate(Kernel *kernel) {
    if (kernel->gate_state == GATE_REGISTERED)
        return 0;
    if (kernel->gate_state == GATE_UNREGISTERED) {
        CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
        const ServiceBinder gate = {.object = local_binder(GATE_POINTER, true)};
        /* A dump priority of 0 keeps it out of lists. */
        const uint32_t code =
            manager_write_add(&writer, kernel->form, BRIDGE_SERVICE_NAME, &gate, false, 0);
        const int r = ask_manager(kernel, kernel->main.fd, code, &writer);
        if (r < 0)
            return r;
        kernel->gate_state = GATE_REGISTERING;
        kernel->gate_asked_at = clock_now();
    }
    struct binder_transaction_data reply;
    const int r = take_answer(kernel, kernel->main.fd, kernel->gate_asked_at, &reply);
    if (r == 0)
        open_write(kernel->main.fd, BC_FREE_BUFFER, &reply.data.ptr.buffer);
    if (r != -EINPROGRESS)
        kernel->gate_state = r == 0 ? GATE_REGISTERED : GATE_UNREGISTERED;
    return r;
}

static int begin_searches(Batch *batch) {
    Kernel *kernel = batch->kernel;
    CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
    uint32_t code = 0;
    for (size_t i = 0; i < batch->count; i++) {
        KernelProxy *proxy = batch->loans[i].proxy;
        if (proxy->search != SEARCH_NOT_BEGUN)
            continue;
        if (code == 0)
            code = manager_write_lookup(&writer, kernel->form, BRIDGE_SERVICE_NAME, false);
        int r = register_gate(kernel);
        if (r == 0)
            r = ask_manager(kernel, proxy->device.fd, code, &writer);
        if (r < 0)
            return r;
        proxy->search = SEARCH_ASKING;
        proxy->asked_at = clock_now();
        proxy->lookup_code = code;
    }
    return 0;
}

/* The servicemanager may be a new one, which has not heard of the gate. */
static int miss_gate(KernelProxy *proxy) {
    Kernel *kernel = proxy->kernel;
    if (kernel->gate_state == GATE_REGISTERED && kernel->gate_asked_at <= proxy->asked_at)
        kernel->gate_state = GATE_UNREGISTERED;
    if (proxy->has_missed_gate)
        return -ENOENT;
    proxy->has_missed_gate = true;
    proxy->search = SEARCH_NOT_BEGUN;
    return -EINPROGRESS;
}

/* What it adds to the kernel's commands is for the proxy's open. */
static int end_search(KernelProxy *proxy) {
    Kernel *kernel = proxy->kernel;
    struct binder_transaction_data reply;
    int r = take_answer(kernel, proxy->device.fd, proxy->asked_at, &reply);
    if (r < 0)
        return r;
    FlatReader reader = flat_reader_of_transaction(&reply);
    ServiceBinder gate;
    if ((reply.flags & TF_STATUS_CODE) ||
        manager_read_lookup(&reader, kernel->form->dialect, proxy->lookup_code, &gate) != 0) {
        open_write(proxy->device.fd, BC_FREE_BUFFER, &reply.data.ptr.buffer);
        return miss_gate(proxy);
    }
    r = proxy_listen(proxy);
    if (r < 0)
        return r;
    proxy->gate = gate.object.handle;
    proxy->search = SEARCH_FOUND;
    commands_add(&kernel->commands, BC_ACQUIRE, &proxy->gate);
    commands_add(&kernel->commands, BC_FREE_BUFFER, &reply.data.ptr.buffer);
    /* This thread only polls the open from now on, but older kernels wake nobody but loopers. */
    commands_add(&kernel->commands, BC_ENTER_LOOPER, NULL);
    return 0;
}

static void send_loan(const Loan *loan) {
    const KernelProxy *proxy = loan->proxy;
    const uint64_t number = proxy->by_number.number;
    const struct {
        struct flat_binder_object object;
        GateTrailer trailer;
    } data = {local_binder(number, loan->strong), {.proxy = number}};
    static const binder_size_t offset = 0;
    const struct binder_transaction_data call = {
        .target.handle = proxy->gate,
        .data_size = sizeof data,
        .offsets_size = sizeof offset,
        .data.ptr = {(uintptr_t)&data, (uintptr_t)&offset}};
    commands_add(&proxy->kernel->commands, BC_TRANSACTION, &call);
    commands_flush(&proxy->kernel->commands, proxy->device.fd, NULL);
}

void loans_accept(Kernel *kernel, uint64_t number, const struct binder_transaction_data *call) {
    const struct flat_binder_object *object = (const void *)call->data.ptr.buffer;
    const bool strong = object->hdr.type == BINDER_TYPE_HANDLE;
    KernelProxy *proxy = proxy_find(kernel, number);
    if (proxy && proxy->in_batch) {
        proxy->loan_handle = object->handle;
        proxy->is_borrowed[strong] = true;
        commands_add(&kernel->commands, strong ? BC_ACQUIRE : BC_INCREFS, &object->handle);
        if (strong && !proxy->has_handle) {
            commands_add(&kernel->commands, BC_INCREFS, &object->handle);
            index_add(&kernel->proxies_by_handle, &proxy->by_handle, object->handle);
            proxy->has_handle = true;
        }
    }
    commands_add(&kernel->commands, BC_FREE_BUFFER, &call->data.ptr.buffer);
}

/* Runs on the receiver's thread. It stops at anything else, and leaves that to kernel_fetch. */
static void accept_loans(Worker *receiver, void *argument) {
    static const struct binder_transaction_data empty_reply;
    Kernel *kernel = argument;
    ReturnBuffer *returns = &receiver->returns;
    for (;;) {
        const size_t position = returns->position;
        DriverReturn item;
        GateTrailer trailer;
        if (!return_buffer_take(returns, &item)) {
            struct binder_write_read exchange = exchange_for_returns(returns);
            if (device_try(&kernel->main, &exchange) < 0)
                return;
            returns->size = exchange.read_consumed;
        } else if (item.command == BR_TRANSACTION &&
                   kernel_read_trailer(kernel, &item.transaction, &trailer) && !trailer.forwarder) {
            loans_accept(kernel, trailer.proxy, &item.transaction);
            commands_add(&kernel->commands, BC_REPLY, &empty_reply);
            commands_flush(&kernel->commands, kernel->main.fd, returns);
        } else if (item.command != BR_TRANSACTION_COMPLETE) {
            returns->position = position;
            return;
        }
    }
}

/* Reads what the loan's call has brought about. False if its reply is not there. */
static bool take_loan_reply(KernelProxy *proxy, bool is_certain) {
    Buffer *commands = &proxy->kernel->commands;
    ReturnBuffer returns = {0};
    struct binder_write_read exchange = exchange_for_returns(&returns);
    if ((is_certain ? device_ioctl(&proxy->device, BINDER_WRITE_READ, &exchange)
                    : device_try(&proxy->device, &exchange)) < 0)
        return false;
    returns.size = exchange.read_consumed;
    bool has_ended = false;
    for (DriverReturn item; return_buffer_take(&returns, &item);) {
        const uint32_t acknowledgement = driver_return_acknowledgement(&item);
        if (acknowledgement)
            commands_add(commands, acknowledgement, &item.node);
        if (item.command == BR_REPLY)
            commands_add(commands, BC_FREE_BUFFER, &item.transaction.data.ptr.buffer);
        if (item.command == BR_REPLY || item.command == BR_FAILED_REPLY ||
            item.command == BR_DEAD_REPLY)
            has_ended = true;
        else if (item.command != BR_TRANSACTION)
            proxy_on_notice(proxy, &item);
    }
    commands_flush(commands, proxy->device.fd, NULL);
    return has_ended;
}

static bool is_granted(const Loan *loan) {
    return loan->proxy->is_borrowed[loan->strong];
}

/* Ends the first `count` loans, which have been sent. */
static int finish_loans(Batch *batch, size_t count) {
    Kernel *kernel = batch->kernel;
    if (count == 0)
        return 0;
    if (!kernel->receiver->must_enter_looper)
        worker_run(kernel->receiver, accept_loans, kernel);
    const uint64_t give_up_at = clock_now() + LOAN_TIMEOUT_NS;
    bool has_more = kernel_fetch(kernel);
    int r = 0;
    for (size_t i = 0; i < count; i++) {
        Loan *loan = &batch->loans[i];
        while (has_more && !is_granted(loan) && clock_now() < give_up_at)
            has_more = kernel_fetch(kernel);
        const bool has_ended = take_loan_reply(loan->proxy, is_granted(loan));
        if (!has_ended)
            ioctl(loan->proxy->device.fd, BINDER_THREAD_EXIT, NULL);
        if (!has_ended || !is_granted(loan)) {
            loan->proxy->has_failed_loan = true;
            proxy_listen_again(loan->proxy);
        }
        if (!is_granted(loan)) {
            /* Someone else may have taken the gate's name. */
            if (kernel->gate_state == GATE_REGISTERED)
                kernel->gate_state = GATE_UNREGISTERED;
            loan->has_failed = true;
            r = -EEXIST;
        }
    }
    return r;
}

static int borrow(Batch *batch) {
    int r = begin_searches(batch);
    size_t sent = 0;
    while (r == 0 && sent < batch->count) {
        KernelProxy *proxy = batch->loans[sent].proxy;
        if (proxy->search == SEARCH_ASKING)
            r = end_search(proxy);
        if (r == 0)
            send_loan(&batch->loans[sent++]);
    }
    return finish_loans(batch, sent) ?: r;
}

static void end_batch(Batch *batch, bool has_failed) {
    for (size_t i = 0; i < batch->count; i++) {
        KernelProxy *proxy = batch->loans[i].proxy;
        proxy->in_batch = NULL;
        /* The next request starts afresh, unless somebody has the proxy already. */
        if (has_failed && (proxy->search != SEARCH_FOUND || batch->loans[i].has_failed) &&
            !proxy->has_handle && !proxy->is_borrowed[false] && list_is_empty(&proxy->forwarders))
            proxy_close(proxy);
    }
    batch->count = 0;
}

static void want(KernelProxy *proxy, uint64_t now) {
    if (proxy->is_lent)
        return;
    proxy->wanted_until = now + PREPARED_NS;
    list_unlink(&proxy->of_loans);
    list_append(&proxy->kernel->prepared, &proxy->of_loans);
}

/* Adds the requests that need a loan to the batch, until that is full. Advances `*next`. */
static int fill_batch(Batch *batch, const ProxyRequest *requests, size_t count, size_t *next) {
    Kernel *kernel = batch->kernel;
    const uint64_t now = clock_now();
    for (; *next < count && batch->count < LOANS_PER_BATCH; ++*next) {
        const ProxyRequest *request = &requests[*next];
        KernelProxy *proxy = proxy_find(kernel, request->proxy);
        /* An open makes one call at a time. */
        if (proxy && proxy->in_batch && proxy->in_batch->strong != request->strong)
            break;
        if (!proxy || !(proxy->in_batch || proxy->is_borrowed[request->strong])) {
            if (batch->count == 0 && !driver_has_time(&kernel->base))
                return -EINPROGRESS;
            const int r = proxy ? 0 : proxy_open(kernel, request->proxy, &proxy);
            if (r < 0)
                return r;
            proxy->in_batch = &batch->loans[batch->count++];
            proxy->is_temporary = request->is_temporary;
            *proxy->in_batch = (Loan){.proxy = proxy, .strong = request->strong};
        }
        want(proxy, now);
    }
    return 0;
}

static void log_failure(int error) {
    static LogLimit limit;
    if (log_limit_allows(&limit, clock_now()))
        log_warning("cannot make a proxy: %s",
                    error == -ENOENT   ? "the servicemanager does not let the bridge add and find "
                                         "the name " BRIDGE_SERVICE_NAME
                    : error == -EEXIST ? "the name " BRIDGE_SERVICE_NAME
                                         " does not lead to the bridge"
                                       : strerror(-error));
}

int loans_prepare(Kernel *kernel, const ProxyRequest *requests, size_t count) {
    Batch batch = {.kernel = kernel};
    int r = 0;
    for (size_t next = 0; r == 0 && next < count;) {
        r = fill_batch(&batch, requests, count, &next);
        if (r == 0)
            r = borrow(&batch);
        end_batch(&batch, r < 0 && r != -EINPROGRESS);
    }
    if (r < 0 && r != -EINPROGRESS)
        log_failure(r);
    return r;
}

int loans_lend(Kernel *kernel, uint64_t number, bool strong, struct flat_binder_object *object) {
    KernelProxy *proxy = proxy_find(kernel, number);
    if (!proxy || !proxy->is_borrowed[strong]) {
        const int r = loans_prepare(kernel, &(ProxyRequest){number, strong, false}, 1);
        if (r < 0)
            return r;
        proxy = proxy_find(kernel, number);
    }
    proxy->is_lent = true;
    list_unlink(&proxy->of_loans);
    list_append(&kernel->lent, &proxy->of_loans);
    *object = (struct flat_binder_object){.hdr.type = strong ? BINDER_TYPE_HANDLE
                                                             : BINDER_TYPE_WEAK_HANDLE};
    object->handle = proxy->loan_handle;
    return 0;
}

void loan_return(KernelProxy *proxy) {
    for (int strong = 0; strong < 2; strong++) {
        if (proxy->is_borrowed[strong])
            commands_add(&proxy->kernel->commands, strong ? BC_RELEASE : BC_DECREFS,
                         &proxy->loan_handle);
        proxy->is_borrowed[strong] = false;
    }
    proxy->is_lent = false;
    list_unlink(&proxy->of_loans);
}

void loans_return_lent(Kernel *kernel) {
    LIST_FOR_EACH (proxy, &kernel->lent, KernelProxy, of_loans)
        loan_return(proxy);
    commands_flush(&kernel->commands, kernel->main.fd, NULL);
}

uint64_t loans_expire(Kernel *kernel, uint64_t now) {
    LIST_FOR_EACH (proxy, &kernel->prepared, KernelProxy, of_loans) {
        if (proxy->wanted_until > now || !driver_has_time(&kernel->base))
            return proxy->wanted_until;
        loan_return(proxy);
        commands_flush(&kernel->commands, kernel->main.fd, NULL);
        if (proxy->is_temporary || proxy->search != SEARCH_FOUND)
            proxy_close(proxy);
    }
    return UINT64_MAX;
}
