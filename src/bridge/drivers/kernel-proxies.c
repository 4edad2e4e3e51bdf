/* The proxies' opens and their forwarders. kernel.h has the design. */
#include "base/clock.h"
#include "base/log.h"
#include "bridge/drivers/kernel.h"
#include "bridge/util/limits.h"
#include "bridge/util/memory.h"
#include "client/manager/private-protocol.h"
#include <poll.h>
#include <sys/epoll.h>

/* The loop waits for the servicemanager here, so not for long, and not again until it answers. */
#define MANAGER_TIMEOUT_NS (2 * NS_PER_SECOND)
/* Replies may still be on their way to an object's callers when it dies. */
#define RETIRE_GRACE_NS NS_PER_SECOND

typedef struct KernelProxy {
    Kernel *kernel;
    IndexEntry by_number;
    Device device;
    uint32_t gate;
    IndexEntry by_handle; /* the main open's, while others hold the proxy strongly */
    bool has_handle;
    List forwarders;

    bool refuses_oneway;
    binder_uintptr_t held_buffer; /* the driver gives no further oneway call until it is freed */

    List retiring;
    uint64_t close_deadline;
} KernelProxy;

typedef struct Forwarder {
    KernelProxy *proxy;
    List entry;
    Worker *worker;
    size_t depth;                   /* the clients' calls that it serves */
    binder_uintptr_t oneway_buffer; /* or else the oneway call that it is passing on */
} Forwarder;

static KernelProxy *proxy_find(const Kernel *kernel, uint64_t number) {
    return INDEX_FIND(&kernel->proxies, number, KernelProxy, by_number);
}

static void forget_handle(KernelProxy *proxy) {
    if (!proxy->has_handle)
        return;
    const uint32_t handle = (uint32_t)proxy->by_handle.number;
    open_write(proxy->kernel->main.fd, BC_DECREFS, &handle);
    index_remove(&proxy->kernel->proxies_by_handle, &proxy->by_handle);
    proxy->has_handle = false;
}

static void forwarder_free(Forwarder *forwarder, bool exits) {
    worker_put_back(forwarder->worker, exits);
    list_unlink(&forwarder->entry);
    free(forwarder);
}

static void proxy_close(KernelProxy *proxy) {
    LIST_FOR_EACH (forwarder, &proxy->forwarders, Forwarder, entry)
        forwarder_free(forwarder, false);
    forget_handle(proxy);
    list_unlink(&proxy->retiring);
    index_remove(&proxy->kernel->proxies, &proxy->by_number);
    epoll_ctl(proxy->kernel->base.fd, EPOLL_CTL_DEL, proxy->device.fd, NULL);
    device_close(&proxy->device);
    free(proxy);
}

static void on_notice(KernelProxy *proxy, const DriverReturn *item) {
    if (item->command == BR_RELEASE)
        forget_handle(proxy);
    if (item->command != BR_TRANSACTION_COMPLETE)
        kernel_add_notice(proxy->kernel, item);
}

/* Waits for the end of a call that the loop's thread has made on `fd`. `proxy` may be NULL. */
static int await_reply(int fd, KernelProxy *proxy, struct binder_transaction_data *reply) {
    const uint64_t deadline = clock_now() + MANAGER_TIMEOUT_NS;
    ReturnBuffer returns = {0};
    for (;;) {
        DriverReturn item;
        const int r = open_read(fd, &returns, &item);
        struct pollfd readable = {.fd = fd, .events = POLLIN};
        if (r == -EAGAIN && poll(&readable, 1, clock_timeout_ms(deadline, clock_now())) != 0)
            continue;
        if (r < 0 || item.command == BR_TRANSACTION) {
            ioctl(fd, BINDER_THREAD_EXIT, NULL);
            return -ETIMEDOUT;
        }
        if (item.command == BR_REPLY) {
            *reply = item.transaction;
            return 0;
        }
        if (_IOC_SIZE(item.command) == 0 && item.command != BR_TRANSACTION_COMPLETE)
            return -ECOMM;
        if (proxy)
            on_notice(proxy, &item);
    }
}

static int send_to_manager(int fd, uint32_t code, const FlatWriter *writer) {
    struct binder_transaction_data call = {.code = code};
    flat_writer_attach(writer, &call);
    if (writer->error == 0)
        open_write(fd, BC_TRANSACTION, &call);
    return writer->error;
}

static int call_manager(int fd, uint32_t code, const FlatWriter *writer,
                        struct binder_transaction_data *reply) {
    const int r = send_to_manager(fd, code, writer);
    return r < 0 ? r : await_reply(fd, NULL, reply);
}

static void start_manager_probe(Kernel *kernel) {
    CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
    const uint32_t code = manager_write_lookup(&writer, kernel->form, BRIDGE_SERVICE_NAME, false);
    if (device_open(&kernel->manager_probe, &kernel->address, DEVICE_MAP_SIZE, ENDPOINT_NONBLOCK) <
            0 ||
        send_to_manager(kernel->manager_probe.fd, code, &writer) < 0)
        device_close(&kernel->manager_probe);
}

static bool manager_is_silent(Kernel *kernel) {
    ReturnBuffer returns = {0};
    while (kernel->manager_probe.fd >= 0) {
        DriverReturn item;
        const int r = open_read(kernel->manager_probe.fd, &returns, &item);
        if (r == -EAGAIN)
            return true;
        if (r < 0 || item.command != BR_TRANSACTION_COMPLETE)
            device_close(&kernel->manager_probe);
    }
    return false;
}

static int register_gate(Kernel *kernel) {
    CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
    const ServiceBinder gate = {.object = local_binder(GATE_POINTER, true)};
    /* A dump priority of 0 keeps it out of lists. */
    const uint32_t code =
        manager_write_add(&writer, kernel->form, BRIDGE_SERVICE_NAME, &gate, false, 0);
    struct binder_transaction_data reply;
    const int r = call_manager(kernel->main.fd, code, &writer, &reply);
    if (r == 0)
        open_write(kernel->main.fd, BC_FREE_BUFFER, &reply.data.ptr.buffer);
    return r;
}

static int find_gate(KernelProxy *proxy) {
    const FlatForm *form = proxy->kernel->form;
    CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
    const uint32_t code = manager_write_lookup(&writer, form, BRIDGE_SERVICE_NAME, false);
    struct binder_transaction_data reply;
    const int r = call_manager(proxy->device.fd, code, &writer, &reply);
    if (r < 0)
        return r;
    FlatReader reader = flat_reader_of_transaction(&reply);
    ServiceBinder gate;
    const bool is_found = !(reply.flags & TF_STATUS_CODE) &&
                          manager_read_lookup(&reader, form->dialect, code, &gate) == 0;
    if (is_found) {
        proxy->gate = gate.object.handle;
        open_write(proxy->device.fd, BC_ACQUIRE, &proxy->gate);
    }
    open_write(proxy->device.fd, BC_FREE_BUFFER, &reply.data.ptr.buffer);
    return is_found ? 0 : -ENOENT;
}

/*
 * The loop's thread only polls a proxy's open, but older kernels wake nobody who is not a looper.
 * And once any duplicate of the open has been closed, a thread's poll reports work until that
 * thread has made an ioctl.
 */
static void prepare_to_poll(const KernelProxy *proxy) {
    open_write(proxy->device.fd, BC_ENTER_LOOPER, NULL);
}

static int proxy_start(KernelProxy *proxy) {
    Kernel *kernel = proxy->kernel;
    if (index_count(&kernel->proxies) > (size_t)MIN(MAX_KERNEL_PROXIES, sysconf(_SC_OPEN_MAX) / 2))
        return -EMFILE;
    int r = device_open(&proxy->device, &kernel->address, DEVICE_MAP_SIZE, ENDPOINT_NONBLOCK);
    if (r < 0)
        return r;
    r = kernel->has_gate ? find_gate(proxy) : -ENOENT;
    if (r == -ENOENT) {
        r = register_gate(kernel);
        r = r < 0 ? r : find_gate(proxy);
    }
    kernel->has_gate = r == 0;
    if (r < 0)
        return r;
    prepare_to_poll(proxy);
    struct epoll_event event = {.events = EPOLLIN, .data.u64 = proxy->by_number.number};
    return epoll_ctl(kernel->base.fd, EPOLL_CTL_ADD, proxy->device.fd, &event) < 0 ? -errno : 0;
}

static int proxy_open(Kernel *kernel, uint64_t number, KernelProxy **result) {
    static LogLimit limit;
    if (manager_is_silent(kernel))
        return -ETIMEDOUT;
    KernelProxy *proxy = memory_zeroed(sizeof *proxy);
    proxy->kernel = kernel;
    proxy->device.fd = -1;
    list_init(&proxy->forwarders);
    list_init(&proxy->retiring);
    index_add(&kernel->proxies, &proxy->by_number, number);
    const int r = proxy_start(proxy);
    if (r == 0) {
        *result = proxy;
        return 0;
    }
    if (log_limit_allows(&limit, clock_now()))
        log_warning("cannot make a proxy: %s",
                    r == -ENOENT      ? "the servicemanager does not let the bridge add and find "
                                        "the name " BRIDGE_SERVICE_NAME
                    : r == -ETIMEDOUT ? "the servicemanager does not answer"
                                      : strerror(-r));
    if (r == -ETIMEDOUT)
        start_manager_probe(kernel);
    proxy_close(proxy);
    return r;
}

int proxies_lend(Kernel *kernel, uint64_t number, bool strong, struct flat_binder_object *object) {
    KernelProxy *proxy = proxy_find(kernel, number);
    int r = proxy ? 0 : proxy_open(kernel, number, &proxy);
    if (r < 0)
        return r;
    const struct {
        struct flat_binder_object object;
        GateTrailer trailer;
    } loan = {local_binder(number, strong), {.proxy = number}};
    static const binder_size_t offset = 0;
    struct binder_transaction_data call = {.target.handle = proxy->gate,
                                           .data_size = sizeof loan,
                                           .offsets_size = sizeof offset,
                                           .data.ptr = {(uintptr_t)&loan, (uintptr_t)&offset}};
    const size_t before = kernel->loans.size;
    open_write(proxy->device.fd, BC_TRANSACTION, &call);
    kernel_fetch(kernel);
    r = await_reply(proxy->device.fd, proxy, &call);
    if (r == 0)
        open_write(proxy->device.fd, BC_FREE_BUFFER, &call.data.ptr.buffer);
    if (r < 0 || kernel->loans.size == before) {
        /* Someone else may have taken the gate's name. */
        kernel->has_gate = false;
        if (!proxy->has_handle && list_is_empty(&proxy->forwarders))
            proxy_close(proxy);
        return r < 0 ? r : -EEXIST;
    }
    memcpy(object, kernel->loans.data + before, sizeof *object);
    return 0;
}

void proxies_note_loan(Kernel *kernel, uint64_t number, const struct flat_binder_object *object) {
    const bool strong = object->hdr.type == BINDER_TYPE_HANDLE;
    KernelProxy *proxy = proxy_find(kernel, number);
    if (buffer_append(&kernel->loans, object, sizeof *object) < 0)
        memory_exhausted();
    open_write(kernel->main.fd, strong ? BC_ACQUIRE : BC_INCREFS, &object->handle);
    if (!strong || !proxy || proxy->has_handle)
        return;
    open_write(kernel->main.fd, BC_INCREFS, &object->handle);
    index_add(&kernel->proxies_by_handle, &proxy->by_handle, object->handle);
    proxy->has_handle = true;
}

void proxies_return_loans(Kernel *kernel) {
    struct flat_binder_object object;
    for (size_t at = 0; at < kernel->loans.size; at += sizeof object) {
        memcpy(&object, kernel->loans.data + at, sizeof object);
        open_write(kernel->main.fd, object.hdr.type == BINDER_TYPE_HANDLE ? BC_RELEASE : BC_DECREFS,
                   &object.handle);
    }
    kernel->loans.size = 0;
}

uint64_t proxies_recognise(const Kernel *kernel, uint32_t handle) {
    const KernelProxy *proxy =
        INDEX_FIND(&kernel->proxies_by_handle, handle, KernelProxy, by_handle);
    return proxy ? proxy->by_number.number : 0;
}

static void free_held_buffer(KernelProxy *proxy) {
    if (proxy->refuses_oneway || !proxy->held_buffer)
        return;
    open_write(proxy->device.fd, BC_FREE_BUFFER, &proxy->held_buffer);
    proxy->held_buffer = 0;
}

void proxies_refuse_oneway(Kernel *kernel, uint64_t number, bool refuse) {
    KernelProxy *proxy = proxy_find(kernel, number);
    if (!proxy)
        return;
    proxy->refuses_oneway = refuse;
    free_held_buffer(proxy);
}

void proxies_retire(Kernel *kernel, uint64_t number) {
    KernelProxy *proxy = proxy_find(kernel, number);
    if (proxy && list_is_empty(&proxy->forwarders)) {
        proxy_close(proxy);
    } else if (proxy) {
        proxy->close_deadline = clock_now() + RETIRE_GRACE_NS;
        list_append(&kernel->retiring, &proxy->retiring);
    }
}

uint64_t proxies_expire(Kernel *kernel, uint64_t now) {
    uint64_t next = UINT64_MAX;
    LIST_FOR_EACH (proxy, &kernel->retiring, KernelProxy, retiring) {
        if (proxy->close_deadline <= now || list_is_empty(&proxy->forwarders))
            proxy_close(proxy);
        else
            next = MIN(next, proxy->close_deadline);
    }
    return next;
}

void proxies_close_all(Kernel *kernel) {
    INDEX_FOR_EACH (proxy, &kernel->proxies, KernelProxy, by_number)
        proxy_close(proxy);
}

static void forward_call(Forwarder *forwarder, const struct binder_transaction_data *call) {
    KernelProxy *proxy = forwarder->proxy;
    const GateTrailer trailer = {proxy->by_number.number, forwarder->worker,
                                 call->data_size,         call->flags,
                                 call->sender_euid,       call->sender_pid};
    AUTO_FREE uint8_t *data = memory_resize(NULL, call->data_size + sizeof trailer);
    memcpy(data, (const void *)call->data.ptr.buffer, call->data_size);
    memcpy(data + call->data_size, &trailer, sizeof trailer);
    struct binder_transaction_data_sg forward = {*call, transaction_buffers_size(call)};
    forward.transaction_data.target.ptr = 0;
    forward.transaction_data.target.handle = proxy->gate;
    forward.transaction_data.flags &= ~(uint32_t)TF_ONE_WAY;
    forward.transaction_data.data_size += sizeof trailer;
    forward.transaction_data.data.ptr.buffer = (uintptr_t)data;
    worker_write(forwarder->worker, BC_TRANSACTION_SG, &forward);
    transaction_close_descriptors(call);
    if (call->flags & TF_ONE_WAY) {
        forwarder->oneway_buffer = call->data.ptr.buffer;
    } else {
        forwarder->depth++;
        open_write(proxy->device.fd, BC_FREE_BUFFER, &call->data.ptr.buffer);
    }
    kernel_fetch(proxy->kernel);
}

static void forward_result(Forwarder *forwarder, const DriverReturn *result) {
    static const int32_t dead = BM_DEAD_OBJECT;
    const struct binder_transaction_data *reply = &result->transaction;
    struct binder_transaction_data_sg forward = transaction_undeliverable();
    if (result->command == BR_REPLY)
        forward = (struct binder_transaction_data_sg){*reply, transaction_buffers_size(reply)};
    else if (result->command == BR_DEAD_REPLY)
        forward = transaction_of_status(&dead);
    worker_write(forwarder->worker, BC_REPLY_SG, &forward);
    forwarder->depth--;
}

static void finish_oneway(Forwarder *forwarder, const DriverReturn *result) {
    if (result->command != BR_REPLY)
        log_warning("a oneway call was lost inside the bridge, which has run out of buffer space "
                    "or descriptors");
    forwarder->proxy->held_buffer = forwarder->oneway_buffer;
    forwarder->oneway_buffer = 0;
    free_held_buffer(forwarder->proxy);
}

static void on_result(Forwarder *forwarder, const DriverReturn *result) {
    if (forwarder->oneway_buffer)
        finish_oneway(forwarder, result);
    else
        forward_result(forwarder, result);
    if (result->command == BR_REPLY) {
        transaction_close_descriptors(&result->transaction);
        open_write(forwarder->proxy->device.fd, BC_FREE_BUFFER,
                   &result->transaction.data.ptr.buffer);
    }
}

static bool is_result(uint32_t command) {
    return command == BR_REPLY || command == BR_DEAD_REPLY || command == BR_FAILED_REPLY;
}

/* Reads until the forwarder must wait, or has seen one call through and leaves the rest to others.
 */
static void forwarder_run(Forwarder *forwarder) {
    bool is_finishing = false;
    for (;;) {
        const bool is_busy = forwarder->depth > 0 || forwarder->oneway_buffer;
        DriverReturn item;
        if (worker_read(forwarder->worker, &item, is_busy) < 0) {
            if (!is_busy)
                forwarder_free(forwarder, false);
            return;
        }
        const bool exits = item.command == BR_DEAD_REPLY && forwarder->depth == 1;
        const bool was_oneway = forwarder->oneway_buffer;
        if (item.command == BR_TRANSACTION) {
            forward_call(forwarder, &item.transaction);
        } else if (!is_result(item.command)) {
            on_notice(forwarder->proxy, &item);
        } else if (is_busy && !exits) {
            on_result(forwarder, &item);
            is_finishing = forwarder->depth == 0;
        }
        const bool is_done =
            is_finishing && (was_oneway || item.command == BR_TRANSACTION_COMPLETE);
        if (exits || is_done) {
            forwarder_free(forwarder, exits);
            return;
        }
    }
}

void forwarder_resume(Worker *worker) {
    if (worker->role == WORKER_FORWARDER)
        forwarder_run(worker->user);
}

void proxies_serve(Kernel *kernel, uint64_t number) {
    KernelProxy *proxy = proxy_find(kernel, number);
    prepare_to_poll(proxy);
    Forwarder *forwarder = memory_zeroed(sizeof *forwarder);
    forwarder->proxy = proxy;
    forwarder->worker =
        worker_take(&kernel->workers, WORKER_FORWARDER, forwarder, proxy->device.fd);
    if (!forwarder->worker) {
        /* The work stays queued until a call ends. */
        kernel->has_events = false;
        free(forwarder);
        return;
    }
    list_append(&proxy->forwarders, &forwarder->entry);
    forwarder_run(forwarder);
}
