/* The one seam to a binder driver, the kernel's or ours. Errors are negative errnos. */
#pragma once

#include "driver/endpoint/endpoint.h"
#include <limits.h>

enum {
    DEVICE_MAP_SIZE = 1024 * 1024 - 2 * 4096, /* what Android's programs map */
    DEVICE_EXPLANATION_SIZE = PATH_MAX + 512,
};

typedef struct DeviceAddress {
    bool kernel;
    Domain domain;
    char path[PATH_MAX]; /* the kernel's device, or else the node's runtime folder */
} DeviceAddress;

typedef struct Device {
    Endpoint *endpoint; /* NULL on the kernel's driver */
    int fd;             /* -1 on ours */
    const void *map;
    size_t map_size;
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

/* Puts a failure of device_open into words: its cause and its cure. Returns `out`. */
char *device_explain(char out[DEVICE_EXPLANATION_SIZE], const DeviceAddress *address, int error);

/* Any binder ioctl, repeated after a signal. */
int device_ioctl(Device *device, uint32_t request, void *argument);

/* For poll and epoll. From here on the device may be read with device_try. */
int device_poll_fd(Device *device);
/* BINDER_WRITE_READ that gives -EAGAIN instead of waiting for work. */
int device_try(Device *device, struct binder_write_read *exchange);
/* BINDER_WRITE_READ that waits, also after device_poll_fd. */
int device_exchange(Device *device, struct binder_write_read *exchange);

/* Makes each thread's current or next read return. */
void device_flush(Device *device);

/* Whether a call to a node that asks for the security context can succeed on this host. */
bool device_has_labels(const Device *device);
