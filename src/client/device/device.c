#include "client/device/device.h"
#include "base/macros.h"
#include "driver/endpoint/device-file.h"
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>

enum {
    FLUSH_INTERVAL_US = 500,
    POLL_SLICE_MS = 20,
};

uint32_t device_usual_map_size(void) {
    return ALIGN_UP((uint32_t)DEVICE_MAP_SIZE, (uint32_t)getpagesize());
}

static int open_kernel(Device *device, const char *path, unsigned flags) {
    const int blocking = flags & ENDPOINT_NONBLOCK ? O_NONBLOCK : 0;
    device->fd = open(path, O_RDWR | O_CLOEXEC | O_NOCTTY | blocking);
    if (device->fd < 0)
        return -errno;
    device->is_nonblocking = blocking != 0;
    struct binder_version version = {0};
    if (ioctl(device->fd, BINDER_VERSION, &version) < 0)
        return -ENOTTY;
    if (version.protocol_version != BINDER_CURRENT_PROTOCOL_VERSION)
        return -EPROTONOSUPPORT;
    const void *map =
        mmap(NULL, device->map_size, PROT_READ, MAP_PRIVATE | MAP_NORESERVE, device->fd, 0);
    if (map == MAP_FAILED)
        return -errno;
    device->map = map;
    return 0;
}

static int open_endpoint(Device *device, const DeviceAddress *address, unsigned flags) {
    Endpoint *endpoint = NULL;
    const int r = endpoint_open(&endpoint, address->path, address->domain, flags);
    if (r < 0)
        return r;
    device->endpoint = endpoint;
    return endpoint_map(endpoint, device->map_size, &device->map);
}

int device_open(Device *device, const DeviceAddress *address, size_t map_size, unsigned flags) {
    *device = (Device){.fd = -1, .map_size = map_size};
    const int r = address->kernel ? open_kernel(device, address->path, flags)
                                  : open_endpoint(device, address, flags);
    if (r < 0)
        device_close(device);
    return r;
}

static void close_fds(Device *device) {
    if (atomic_exchange(&device->has_event_fd, false))
        close(device->event_fd);
    fd_close(&device->fd);
}

void device_close(Device *device) {
    if (device->endpoint)
        endpoint_close(device->endpoint);
    else if (device->map)
        munmap((void *)device->map, device->map_size);
    close_fds(device);
    *device = (Device){.fd = -1};
}

void device_close_inherited(Device *device) {
    close_fds(device);
    if (device->endpoint)
        endpoint_close_inherited(device->endpoint);
}

void device_end_with_broker(Device *device) {
    if (device->endpoint)
        endpoint_end_with_broker(device->endpoint);
}

int device_ioctl(Device *device, uint32_t request, void *argument) {
    int r;
    do {
        if (device->endpoint)
            r = endpoint_ioctl(device->endpoint, request, argument);
        else
            r = ioctl(device->fd, request, argument) < 0 ? -errno : 0;
    } while (r == -EINTR);
    return r;
}

int device_poll_fd(Device *device) {
    if (device->endpoint)
        return endpoint_fd(device->endpoint);
    /* Readiness may turn out to hold nothing, so a read after it must not be able to block. */
    device->is_nonblocking = true;
    return fcntl(device->fd, F_SETFL, O_NONBLOCK) < 0 ? -errno : device->fd;
}

static int control_events(const Device *device, int operation) {
    struct epoll_event event = {.events = EPOLLIN};
    return epoll_ctl(device->event_fd, operation, device->fd, &event) < 0 ? -errno : 0;
}

int device_event_fd(Device *device) {
    const int fd = device_poll_fd(device);
    if (fd < 0 || device->endpoint)
        return fd;
    if (!device->has_event_fd && (device->event_fd = epoll_create1(EPOLL_CLOEXEC)) < 0)
        return -errno;
    device->has_event_fd = true;
    device->event_thread = pthread_self();
    /* An entry hears only of the thread that added it. */
    control_events(device, EPOLL_CTL_DEL);
    return control_events(device, EPOLL_CTL_ADD) ?: device->event_fd;
}

void device_update_events(Device *device) {
    /* Changing an entry makes epoll look at its file again. */
    if (UNLIKELY(device->has_event_fd) && pthread_equal(device->event_thread, pthread_self()))
        control_events(device, EPOLL_CTL_MOD);
}

static int write_only(Device *device, struct binder_write_read *exchange) {
    if (exchange->write_consumed == exchange->write_size)
        return 0;
    const binder_size_t read_size = exchange->read_size;
    exchange->read_size = 0;
    const int r = device_ioctl(device, BINDER_WRITE_READ, exchange);
    exchange->read_size = read_size;
    return r;
}

/*
 * Work that poll has reported may come to nothing, as when an object was released and taken again.
 * The C driver then fails the read with EAGAIN, unless more than its own BR_NOOP is in the buffer.
 */
static void begin_with_noops(struct binder_write_read *exchange) {
    static const uint32_t noops[] = {BR_NOOP, BR_NOOP};
    if (exchange->read_consumed > 0 || exchange->read_size < sizeof noops)
        return;
    memcpy((void *)(uintptr_t)exchange->read_buffer, noops, sizeof noops);
    exchange->read_consumed = sizeof noops;
}

/* The kernel logs every ioctl that fails, with EAGAIN too. So it is read only when it has work. */
static int exchange_when_ready(Device *device, struct binder_write_read *exchange, int timeout_ms) {
    const int r = write_only(device, exchange);
    if (r < 0 || exchange->read_size == 0)
        return r;
    struct pollfd readable = {.fd = device->fd, .events = POLLIN};
    const int count = (int)TEMP_FAILURE_RETRY(poll(&readable, 1, timeout_ms));
    if (count <= 0)
        return count < 0 ? -errno : -EAGAIN;
    begin_with_noops(exchange);
    return device_ioctl(device, BINDER_WRITE_READ, exchange);
}

int device_try(Device *device, struct binder_write_read *exchange) {
    return device->endpoint ? endpoint_try(device->endpoint, exchange)
                            : exchange_when_ready(device, exchange, 0);
}

int device_submit(Device *device, struct binder_write_read *exchange) {
    int r = device_ioctl(device, BINDER_WRITE_READ, exchange);
    while (r == -EAGAIN && !device->endpoint)
        r = exchange_when_ready(device, exchange, -1);
    return r;
}

int device_exchange(Device *device, struct binder_write_read *exchange) {
    const int r = device->is_nonblocking ? exchange_when_ready(device, exchange, -1) : -EAGAIN;
    return r == -EAGAIN ? device_submit(device, exchange) : r;
}

int device_await_work(Device *device, struct binder_write_read *exchange) {
    if (device->endpoint)
        return device_ioctl(device, BINDER_WRITE_READ, exchange);
    device->n_awaiting++;
    const int r = device->is_stopped ? write_only(device, exchange)
                                     : device_ioctl(device, BINDER_WRITE_READ, exchange);
    device->n_awaiting--;
    return r == -EAGAIN && device->is_stopped ? 0 : r;
}

static void flush_kernel(const Device *device) {
    int duplicate = fcntl(device->fd, F_DUPFD_CLOEXEC, 0);
    fd_close(&duplicate);
}

void device_stop(Device *device) {
    if (device->endpoint) {
        endpoint_flush(device->endpoint);
        return;
    }
    device->is_stopped = true;
    /* On the Rust driver a flush misses a thread that is only about to wait. */
    for (flush_kernel(device); device->n_awaiting > 0; flush_kernel(device))
        usleep(FLUSH_INTERVAL_US);
}

void device_flush(Device *device) {
    if (device->endpoint)
        endpoint_flush(device->endpoint);
    else
        flush_kernel(device);
}

int device_exchange_until_flushed(Device *device, struct binder_write_read *exchange) {
    /* The kernel's flush does not wake a thread that is in poll. */
    const int r = device->is_nonblocking ? exchange_when_ready(device, exchange, POLL_SLICE_MS)
                                         : device_ioctl(device, BINDER_WRITE_READ, exchange);
    return r == -EAGAIN ? 0 : r;
}

bool device_abandon_call(Device *device) {
    if (device->endpoint)
        return endpoint_abandon_call(device->endpoint);
    int32_t ignored = 0;
    device_ioctl(device, BINDER_THREAD_EXIT, &ignored);
    return true;
}
