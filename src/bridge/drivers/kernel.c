/* The main open. kernel.h has the design. */
#include "bridge/drivers/kernel.h"
#include "base/clock.h"
#include "bridge/drivers/kernel-inner-parcel.h"
#include "bridge/util/memory.h"
#include <sys/epoll.h>

typedef struct KernelThread {
    DriverThread base;
    void *owner;
    Worker *worker;    /* from its first call on */
    Buffer forwarders; /* of Worker pointers: who waits for each call that it serves */
    SendSummary last_send;
    bool has_failed; /* to find a worker for its last send */
} KernelThread;

typedef struct QueuedReturn {
    List entry;
    DriverReturn item;
    Worker *worker; /* for a two-way call: the one that read it, and must answer */
    Worker *forwarder;
} QueuedReturn;

static Kernel *kernel_of(Driver *driver) {
    return CONTAINER_OF(driver, Kernel, base);
}

static KernelThread *thread_of(DriverThread *thread) {
    return CONTAINER_OF(thread, KernelThread, base);
}

static void enqueue(List *list, const DriverReturn *item, Worker *worker, Worker *forwarder) {
    QueuedReturn *queued = memory_zeroed(sizeof *queued);
    *queued = (QueuedReturn){.item = *item, .worker = worker, .forwarder = forwarder};
    list_append(list, &queued->entry);
}

void kernel_add_notice(Kernel *kernel, const DriverReturn *notice) {
    enqueue(&kernel->notices, notice, NULL, NULL);
}

static void discard(const Kernel *kernel, const struct binder_transaction_data *transaction) {
    transaction_close_descriptors(transaction);
    open_write(kernel->main.fd, BC_FREE_BUFFER, &transaction->data.ptr.buffer);
}

static void answer(Worker *worker, int32_t status) {
    const struct binder_transaction_data_sg reply = transaction_of_status(&status);
    worker_write(worker, BC_REPLY_SG, &reply);
}

bool kernel_read_trailer(const Kernel *kernel, const struct binder_transaction_data *call,
                         GateTrailer *trailer) {
    if ((call->flags & TF_ONE_WAY) || call->sender_pid != kernel->pid ||
        call->data_size < sizeof *trailer)
        return false;
    memcpy(trailer, (const uint8_t *)call->data.ptr.buffer + call->data_size - sizeof *trailer,
           sizeof *trailer);
    return true;
}

/*
 * Makes a call to the gate look like the call to a proxy that it carries, and tells whether it is
 * one. Loans and strangers' calls end here.
 */
static bool unwrap(Kernel *kernel, Worker *worker, struct binder_transaction_data *call,
                   Worker **forwarder) {
    GateTrailer trailer;
    const bool is_oneway = call->flags & TF_ONE_WAY;
    if (is_oneway && call->target.ptr == DRIVER_LISTENER)
        return true;
    if (!kernel_read_trailer(kernel, call, &trailer)) {
        discard(kernel, call);
        if (!is_oneway)
            answer(worker, BM_PERMISSION_DENIED);
        return false;
    }
    if (!trailer.forwarder) {
        loans_accept(kernel, trailer.proxy, call);
        commands_flush(&kernel->commands, kernel->main.fd, NULL);
    }
    if (!trailer.forwarder || (trailer.flags & TF_ONE_WAY))
        answer(worker, 0);
    call->target.ptr = trailer.proxy;
    call->flags = trailer.flags;
    call->sender_euid = trailer.uid;
    call->sender_pid = trailer.pid;
    if (trailer.forwarder)
        inner_parcel_restore(call);
    call->data_size = trailer.data_size;
    *forwarder = trailer.forwarder;
    return trailer.forwarder;
}

static Worker *take_receiver(Kernel *kernel) {
    return worker_take(&kernel->workers, WORKER_RECEIVER, NULL, kernel->main.fd);
}

static void fetch_call(Kernel *kernel, DriverReturn *item) {
    Worker *forwarder = NULL;
    if (!unwrap(kernel, kernel->receiver, &item->transaction, &forwarder))
        return;
    if (item->transaction.flags & TF_ONE_WAY) {
        enqueue(&kernel->inbox, item, NULL, NULL);
        return;
    }
    Worker *successor = take_receiver(kernel);
    if (!successor) {
        discard(kernel, &item->transaction);
        answer(kernel->receiver, BM_FAILED_TRANSACTION);
        return;
    }
    enqueue(&kernel->inbox, item, kernel->receiver, forwarder);
    kernel->receiver = successor;
}

bool kernel_fetch(Kernel *kernel) {
    DriverReturn item;
    int r;
    while ((r = worker_read(kernel->receiver, &item, true)) == 0) {
        if (item.command == BR_TRANSACTION)
            fetch_call(kernel, &item);
        else if (item.command == BR_DEAD_BINDER)
            enqueue(&kernel->inbox, &item, NULL, NULL);
        if (!driver_has_time(&kernel->base)) {
            worker_report_ready(kernel->receiver);
            return true;
        }
    }
    if (r != -EAGAIN)
        kernel->error = r;
    return false;
}

static DriverThread *thread_new(Driver *driver, void *owner) {
    KernelThread *thread = memory_zeroed(sizeof *thread);
    thread->base.driver = driver;
    thread->owner = owner;
    return &thread->base;
}

static void thread_free(DriverThread *base) {
    Kernel *kernel = kernel_of(base->driver);
    KernelThread *thread = thread_of(base);
    if (kernel->listener == thread)
        kernel->listener = NULL;
    if (thread->worker)
        worker_put_back(thread->worker, true);
    buffer_deinit(&thread->forwarders);
    free(thread);
}

static void push_forwarder(KernelThread *thread, Worker *forwarder) {
    if (buffer_append(&thread->forwarders, &forwarder, sizeof(Worker *)) < 0)
        memory_exhausted();
}

static Worker *pop_forwarder(KernelThread *thread) {
    thread->forwarders.size -= sizeof(Worker *);
    return *(Worker **)(thread->forwarders.data + thread->forwarders.size);
}

static void reply_to_forwarder(Worker *worker, const struct binder_transaction_data_sg *reply) {
    CLEANUP(inner_parcel_deinit) InnerParcel inner;
    inner_parcel_init(&inner, reply, NULL, 0);
    worker_write(worker, BC_REPLY_SG, &inner.transaction);
}

static void send_transaction(DriverThread *base, uint32_t command,
                             const struct binder_transaction_data_sg *transaction,
                             UNUSED uid_t uid) {
    Kernel *kernel = kernel_of(base->driver);
    KernelThread *thread = thread_of(base);
    if (!thread->worker)
        thread->worker =
            worker_take(&kernel->workers, WORKER_DRIVER_THREAD, thread, kernel->main.fd);
    thread->has_failed = !thread->worker;
    thread->last_send = refusal_summarise(transaction);
    if (thread->worker && command == BC_REPLY_SG)
        reply_to_forwarder(thread->worker, transaction);
    else if (thread->worker)
        worker_write(thread->worker, command, transaction);
    loans_return_lent(kernel);
    /* At once, so that replies do not pile up in the proxy's buffer. */
    if (command == BC_REPLY_SG)
        forwarder_resume(pop_forwarder(thread));
}

static bool take_notice(Kernel *kernel, DriverReturn *item) {
    AUTO_FREE QueuedReturn *queued = LIST_POP(&kernel->notices, QueuedReturn, entry);
    if (queued)
        *item = queued->item;
    return queued;
}

static int receive(DriverThread *base, DriverReturn *item) {
    Kernel *kernel = kernel_of(base->driver);
    KernelThread *thread = thread_of(base);
    if (take_notice(kernel, item))
        return 0;
    if (thread->has_failed) {
        item->command = BR_FAILED_REPLY;
        return 0;
    }
    for (;;) {
        const int r = worker_read(thread->worker, item, true);
        Worker *forwarder = NULL;
        if (r == 0 && (item->command == BR_TRANSACTION_COMPLETE || item->command == BR_DEAD_REPLY))
            refusals_forget(&kernel->refusals, &thread->last_send);
        if (r < 0 || item->command != BR_TRANSACTION)
            return r;
        if (unwrap(kernel, thread->worker, &item->transaction, &forwarder)) {
            push_forwarder(thread, forwarder);
            return 0;
        }
        if (!driver_has_time(base->driver)) {
            worker_report_ready(thread->worker);
            return -EAGAIN;
        }
    }
}

static int accept_work(DriverThread *base, DriverReturn *item) {
    Kernel *kernel = kernel_of(base->driver);
    KernelThread *thread = thread_of(base);
    kernel->listener = NULL;
    if (take_notice(kernel, item))
        return 0;
    AUTO_FREE QueuedReturn *queued = LIST_POP(&kernel->inbox, QueuedReturn, entry);
    if (!queued) {
        kernel->listener = thread;
        return kernel->error ? kernel->error : -EAGAIN;
    }
    *item = queued->item;
    if (queued->worker) {
        if (thread->worker)
            worker_put_back(thread->worker, false);
        thread->worker = queued->worker;
        thread->worker->role = WORKER_DRIVER_THREAD;
        thread->worker->user = thread;
        thread->has_failed = false;
        push_forwarder(thread, queued->forwarder);
    }
    return 0;
}

static bool listener_has_work(const Kernel *kernel) {
    return kernel->listener &&
           (!list_is_empty(&kernel->inbox) || !list_is_empty(&kernel->notices) || kernel->error);
}

/* Returns the owner of a thread that may have something to receive, or NULL. */
static void *handle_ready_worker(Kernel *kernel) {
    Worker *worker = workers_next_ready(&kernel->workers);
    if (worker && worker->role == WORKER_DRIVER_THREAD)
        return ((const KernelThread *)worker->user)->owner;
    if (worker == kernel->receiver)
        kernel_fetch(kernel);
    else if (worker)
        forwarder_resume(worker);
    return NULL;
}

static void *next_ready(Driver *driver) {
    Kernel *kernel = kernel_of(driver);
    loans_return_lent(kernel);
    while (!listener_has_work(kernel)) {
        struct epoll_event event;
        if (kernel->has_events && !driver_has_time(driver))
            return NULL;
        kernel->has_events = kernel->has_events && epoll_wait(driver->fd, &event, 1, 0) == 1;
        if (!kernel->has_events)
            return NULL;
        void *owner = NULL;
        if (!event.data.ptr)
            owner = handle_ready_worker(kernel);
        else
            proxy_serve(event.data.ptr);
        if (owner)
            return owner;
    }
    return kernel->listener->owner;
}

static int take_error(DriverThread *base) {
    const KernelThread *thread = thread_of(base);
    Refusals *refusals = &kernel_of(base->driver)->refusals;
    return thread->has_failed ? -ENOSPC
                              : refusal_explain(refusals, thread->worker, &thread->last_send);
}

static void command(Driver *driver, uint32_t code, const void *argument) {
    open_write(kernel_of(driver)->main.fd, code, argument);
}

static int prepare(Driver *driver, const ProxyRequest *requests, size_t count) {
    return loans_prepare(kernel_of(driver), requests, count);
}

static int lend(Driver *driver, uint64_t proxy, bool strong, UNUSED uint32_t map_size,
                struct flat_binder_object *object) {
    return loans_lend(kernel_of(driver), proxy, strong, object);
}

static uint64_t recognise(Driver *driver, const struct flat_binder_object *object) {
    const uint32_t type = object->hdr.type;
    const bool is_handle = type == BINDER_TYPE_HANDLE || type == BINDER_TYPE_WEAK_HANDLE;
    return is_handle ? proxies_recognise(kernel_of(driver), object->handle) : 0;
}

static void retire(Driver *driver, uint64_t proxy) {
    proxies_retire(kernel_of(driver), proxy);
}

/* The kernel does not tell, and nearly every program maps as much as Android's do. */
static uint32_t owner_map_size(UNUSED Driver *driver, UNUSED uint32_t handle) {
    return device_usual_map_size();
}

static void refuse_oneway(Driver *driver, uint64_t proxy, bool refuse) {
    proxies_refuse_oneway(kernel_of(driver), proxy, refuse);
}

static uint64_t expire(Kernel *kernel) {
    const uint64_t now = clock_now();
    const uint64_t loans = loans_expire(kernel, now);
    const uint64_t proxies = proxies_expire(kernel, now);
    return MIN(loans, proxies);
}

static bool prepare_sleep(Driver *driver, uint64_t *deadline) {
    Kernel *kernel = kernel_of(driver);
    const uint64_t next = expire(kernel);
    *deadline = MIN(*deadline, next);
    return !listener_has_work(kernel);
}

static void wake(Driver *driver) {
    driver_begin_slice(driver);
}

static void notice(Driver *driver) {
    Kernel *kernel = kernel_of(driver);
    kernel->has_events = true;
    /* A loop that is kept busy may not sleep for a long time. */
    expire(kernel);
}

static void free_queue(List *list) {
    for (QueuedReturn *queued; (queued = LIST_POP(list, QueuedReturn, entry));)
        free(queued);
}

static void kernel_free(Driver *driver) {
    Kernel *kernel = kernel_of(driver);
    proxies_close_all(kernel);
    /* The kernel logs the confirmations of cleared death requests that are left unread. */
    driver_begin_slice(driver);
    if (kernel->receiver)
        kernel_fetch(kernel);
    workers_deinit(&kernel->workers);
    free_queue(&kernel->inbox);
    free_queue(&kernel->notices);
    refusals_deinit(&kernel->refusals);
    buffer_deinit(&kernel->commands);
    device_close(&kernel->main);
    fd_close(&driver->fd);
    free(kernel);
}

static const DriverOps ops = {
    .thread_new = thread_new,
    .thread_free = thread_free,
    .send = send_transaction,
    .receive = receive,
    .accept = accept_work,
    .next_ready = next_ready,
    .take_error = take_error,
    .command = command,
    .prepare = prepare,
    .lend = lend,
    .recognise = recognise,
    .retire = retire,
    .refuse_oneway = refuse_oneway,
    .map_size = owner_map_size,
    .sleep = prepare_sleep,
    .wake = wake,
    .notice = notice,
    .free = kernel_free,
};

static int kernel_start(Kernel *kernel) {
    int r = workers_init(&kernel->workers);
    if (r == 0)
        r = device_open(&kernel->main, &kernel->address, DRIVER_MAP_SIZE, ENDPOINT_NONBLOCK);
    if (r < 0)
        return r;
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = NULL};
    kernel->base.fd = epoll_create1(EPOLL_CLOEXEC);
    if (kernel->base.fd < 0 ||
        epoll_ctl(kernel->base.fd, EPOLL_CTL_ADD, kernel->workers.ready[0], &event) < 0)
        return -errno;
    kernel->receiver = take_receiver(kernel);
    if (!kernel->receiver)
        return -EAGAIN;
    kernel_fetch(kernel);
    return kernel->error;
}

int driver_open_kernel(Driver **driver, const DeviceAddress *address, const FlatForm *form) {
    Kernel *kernel = memory_zeroed(sizeof *kernel);
    kernel->base = (Driver){.ops = &ops, .fd = -1};
    kernel->address = *address;
    kernel->form = form;
    kernel->main.fd = -1;
    kernel->pid = getpid();
    list_init(&kernel->inbox);
    list_init(&kernel->notices);
    list_init(&kernel->retiring);
    list_init(&kernel->closing);
    list_init(&kernel->spares);
    list_init(&kernel->prepared);
    list_init(&kernel->lent);
    const int r = kernel_start(kernel);
    if (r < 0)
        kernel_free(&kernel->base);
    else
        *driver = &kernel->base;
    return r;
}
