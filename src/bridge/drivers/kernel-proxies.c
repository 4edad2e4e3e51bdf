/* The proxies' opens and their forwarders. kernel.h has the design. */
#include "base/fd.h"
#include "base/log.h"
#include "bridge/drivers/kernel-inner-parcel.h"
#include "bridge/drivers/kernel.h"
#include "bridge/util/limits.h"
#include "bridge/util/memory.h"
#include <sys/epoll.h>

/* Replies may still be on their way to an object's callers when it dies. */
#define RETIRE_GRACE_NS NS_PER_SECOND
#define SPARE_NS (2 * NS_PER_SECOND)

typedef struct Forwarder {
    KernelProxy *proxy;
    List entry;
    Worker *worker;
    size_t depth;                   /* the clients' calls that it serves */
    binder_uintptr_t oneway_buffer; /* or else the oneway call that it is passing on */
} Forwarder;

/* Of all contexts, since they share the process's descriptors. */
static size_t n_opens;

KernelProxy *proxy_find(const Kernel *kernel, uint64_t number) {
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

void proxy_close(KernelProxy *proxy) {
    loan_return(proxy);
    commands_flush(&proxy->kernel->commands, proxy->kernel->main.fd, NULL);
    LIST_FOR_EACH (forwarder, &proxy->forwarders, Forwarder, entry)
        forwarder_free(forwarder, false);
    forget_handle(proxy);
    list_unlink(&proxy->retiring);
    if (proxy->by_number.number != 0)
        index_remove(&proxy->kernel->proxies, &proxy->by_number);
    epoll_ctl(proxy->kernel->base.fd, EPOLL_CTL_DEL, proxy->device.fd, NULL);
    device_close(&proxy->device);
    n_opens--;
    free(proxy);
}

void proxy_on_notice(KernelProxy *proxy, const DriverReturn *item) {
    if (item->command == BR_RELEASE)
        forget_handle(proxy);
    if (item->command == BR_INCREFS || item->command == BR_DECREFS)
        proxy->is_held = item->command == BR_INCREFS;
    if (item->command != BR_TRANSACTION_COMPLETE)
        kernel_add_notice(proxy->kernel, item);
}

int proxy_open(Kernel *kernel, uint64_t number, KernelProxy **result) {
    if (!list_is_empty(&kernel->spares)) {
        /* The newest, so that those which are too many grow old. */
        *result = CONTAINER_OF(kernel->spares.previous, KernelProxy, retiring);
        list_unlink(&(*result)->retiring);
        index_add(&kernel->proxies, &(*result)->by_number, number);
        return 0;
    }
    if (n_opens >= (size_t)MIN(MAX_KERNEL_PROXIES, fd_limit() / 2))
        return -EMFILE;
    Device device;
    const int r = device_open(&device, &kernel->address, DEVICE_MAP_SIZE, ENDPOINT_NONBLOCK);
    if (r < 0)
        return r;
    KernelProxy *proxy = memory_zeroed(sizeof *proxy);
    proxy->kernel = kernel;
    proxy->device = device;
    n_opens++;
    list_init(&proxy->forwarders);
    list_init(&proxy->of_loans);
    list_init(&proxy->retiring);
    index_add(&kernel->proxies, &proxy->by_number, number);
    *result = proxy;
    return 0;
}

int proxy_listen(KernelProxy *proxy) {
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = proxy};
    return epoll_ctl(proxy->kernel->base.fd, EPOLL_CTL_ADD, proxy->device.fd, &event) < 0 ? -errno
                                                                                          : 0;
}

void proxy_listen_again(KernelProxy *proxy) {
    epoll_ctl(proxy->kernel->base.fd, EPOLL_CTL_DEL, proxy->device.fd, NULL);
    open_write(proxy->device.fd, BC_ENTER_LOOPER, NULL);
    proxy_listen(proxy);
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

static void close_when_there_is_time(KernelProxy *proxy) {
    list_unlink(&proxy->retiring);
    if (driver_has_time(&proxy->kernel->base))
        proxy_close(proxy);
    else
        list_append(&proxy->kernel->closing, &proxy->retiring);
}

/* A call that is queued holds the proxy too, so none can come any more. */
static bool can_be_spare(const KernelProxy *proxy) {
    return proxy->search == SEARCH_FOUND && !proxy->is_held && !proxy->has_failed_loan &&
           !proxy->held_buffer && !list_is_linked(&proxy->of_loans) &&
           list_is_empty(&proxy->forwarders);
}

static void make_spare(KernelProxy *proxy) {
    index_remove(&proxy->kernel->proxies, &proxy->by_number);
    proxy->by_number.number = 0;
    proxy->refuses_oneway = false;
    proxy->close_deadline = clock_now() + SPARE_NS;
    list_append(&proxy->kernel->spares, &proxy->retiring);
}

void proxies_retire(Kernel *kernel, uint64_t number) {
    KernelProxy *proxy = proxy_find(kernel, number);
    if (!proxy || list_is_linked(&proxy->retiring))
        return;
    if (can_be_spare(proxy)) {
        make_spare(proxy);
    } else if (list_is_empty(&proxy->forwarders)) {
        close_when_there_is_time(proxy);
    } else {
        proxy->close_deadline = clock_now() + RETIRE_GRACE_NS;
        list_append(&kernel->retiring, &proxy->retiring);
    }
}

uint64_t proxies_expire(Kernel *kernel, uint64_t now) {
    uint64_t next = UINT64_MAX;
    LIST_FOR_EACH (proxy, &kernel->retiring, KernelProxy, retiring) {
        if (proxy->close_deadline <= now || list_is_empty(&proxy->forwarders))
            close_when_there_is_time(proxy);
        else
            next = MIN(next, proxy->close_deadline);
    }
    LIST_FOR_EACH (proxy, &kernel->spares, KernelProxy, retiring) {
        if (proxy->close_deadline > now) {
            next = MIN(next, proxy->close_deadline);
            break;
        }
        close_when_there_is_time(proxy);
    }
    LIST_FOR_EACH (proxy, &kernel->closing, KernelProxy, retiring) {
        if (!driver_has_time(&kernel->base))
            return now;
        proxy_close(proxy);
    }
    return next;
}

void proxies_close_all(Kernel *kernel) {
    INDEX_FOR_EACH (proxy, &kernel->proxies, KernelProxy, by_number)
        proxy_close(proxy);
    LIST_FOR_EACH (proxy, &kernel->spares, KernelProxy, retiring)
        proxy_close(proxy);
    LIST_FOR_EACH (proxy, &kernel->closing, KernelProxy, retiring)
        proxy_close(proxy);
}

static void forward_call(Forwarder *forwarder, const struct binder_transaction_data *call) {
    KernelProxy *proxy = forwarder->proxy;
    const GateTrailer trailer = {proxy->by_number.number, forwarder->worker,
                                 call->data_size,         call->flags,
                                 call->sender_euid,       call->sender_pid};
    struct binder_transaction_data_sg forward = {*call, transaction_buffers_size(call)};
    forward.transaction_data.target.ptr = 0;
    forward.transaction_data.target.handle = proxy->gate;
    forward.transaction_data.flags &= ~(uint32_t)TF_ONE_WAY;
    CLEANUP(inner_parcel_deinit) InnerParcel inner;
    inner_parcel_init(&inner, &forward, &trailer, sizeof trailer);
    worker_write(forwarder->worker, BC_TRANSACTION_SG, &inner.transaction);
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

static void on_result(Forwarder *forwarder, DriverReturn *result) {
    if (result->command == BR_REPLY)
        inner_parcel_restore(&result->transaction);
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
            proxy_on_notice(forwarder->proxy, &item);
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
        /* A notice that has been read must be acted on before the next loan. */
        const ReturnBuffer *returns = &forwarder->worker->returns;
        if (returns->position == returns->size &&
            !driver_has_time(&forwarder->proxy->kernel->base)) {
            worker_report_ready(forwarder->worker);
            return;
        }
    }
}

void forwarder_resume(Worker *worker) {
    if (worker->role == WORKER_FORWARDER)
        forwarder_run(worker->user);
}

void proxy_serve(KernelProxy *proxy) {
    Kernel *kernel = proxy->kernel;
    /*
     * Once any duplicate of the open has been closed, a thread's poll reports work until that
     * thread has made an ioctl.
     */
    open_write(proxy->device.fd, BC_ENTER_LOOPER, NULL);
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
