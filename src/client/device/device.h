/* The one seam to a binder driver, the kernel's or ours. Errors are negative errnos. */
#pragma once

#include "driver/endpoint/endpoint.h"
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>

enum {
    DEVICE_MAP_SIZE = 1024 * 1024 - 2 * 4096, /* what Android maps where a page is 4 KiB */
    DEVICE_EXPLANATION_SIZE = PATH_MAX + 512,
};

/* The size that a map of DEVICE_MAP_SIZE has on this machine, since it is made of whole pages. */
uint32_t device_usual_map_size(void);

typedef struct DeviceAddress {
    bool kernel;
    bool has_nodes_manager; /* on the kernel's driver: one that dies is soon replaced */
    Domain domain;
    char path[PATH_MAX];   /* the kernel's device, or else the node's runtime folder */
    char folder[PATH_MAX]; /* the node's runtime folder; empty for a device that has no node */
} DeviceAddress;

typedef struct Device {
    Endpoint *endpoint; /* NULL on the kernel's driver */
    int fd;             /* -1 on ours */
    const void *map;
    size_t map_size;

    /* On the kernel's driver alone. */
    atomic_bool is_nonblocking;
    atomic_bool is_stopped;
    atomic_uint n_awaiting; /* threads in device_await_work */
    /* The epoll instance of device_event_fd, and the thread whose work it shows. */
    atomic_bool has_event_fd;
    int event_fd;
    _Atomic pthread_t event_thread;
} Device;

/*
 * `where` is a runtime folder or a kernel device. NULL means paths_find_runtime_dir, or the
 * kernel's device if no node is there and none was asked for. The other domains of a node on the
 * kernel's driver lie beside its device. Whether anything is there shows in device_open.
 */
int device_locate(DeviceAddress *address, const char *where, Domain domain);

/*
 * Opens, checks the protocol version, and maps. `flags` are EndpointFlags, of which the kernel's
 * driver heeds ENDPOINT_NONBLOCK.
 */
int device_open(Device *device, const DeviceAddress *address, size_t map_size, unsigned flags);
void device_close(Device *device);
/* For the child of a fork, which has the descriptors but no map. */
void device_close_inherited(Device *device);
/* As endpoint_end_with_broker, for the node's own programs. */
void device_end_with_broker(Device *device);

/* Puts a failure of device_open into words: its cause and its cure. Returns `out`. */
char *device_explain(char out[DEVICE_EXPLANATION_SIZE], const DeviceAddress *address, int error);

/* Any binder ioctl, repeated after a signal. */
int device_ioctl(Device *device, uint32_t request, void *argument);

/* For poll. From here on the device may be read with device_try. */
int device_poll_fd(Device *device);
/*
 * The same for epoll too, which looks at a file only after a wake-up. Until 2024 the kernel's
 * driver gave none for work that a thread queues for itself, nor for other work that arrives before
 * the thread has read that. So the calling thread must follow its exchanges with
 * device_update_events.
 */
int device_event_fd(Device *device);
void device_update_events(Device *device);
/* BINDER_WRITE_READ that gives -EAGAIN instead of waiting for work. */
int device_try(Device *device, struct binder_write_read *exchange);
/* BINDER_WRITE_READ that waits, also after device_poll_fd. */
int device_exchange(Device *device, struct binder_write_read *exchange);
/* The same where the outcome comes at once: after a reply or a oneway call. */
int device_submit(Device *device, struct binder_write_read *exchange);

/* The same for an idle binder thread. It may return without work after device_stop. */
int device_await_work(Device *device, struct binder_write_read *exchange);
/* Makes each thread's current or next device_await_work return. */
void device_stop(Device *device);

/* Makes the reads that are waiting return. It may miss one that is only about to wait. */
void device_flush(Device *device);
/* As device_exchange, but it returns soon after a flush, perhaps with nothing. */
int device_exchange_until_flushed(Device *device, struct binder_write_read *exchange);
/*
 * Gives up the call that this thread waits for. False: there is something to read first. On the
 * kernel's driver the thread must have nothing else under way, since the driver forgets it.
 */
bool device_abandon_call(Device *device);
