/*
 * One open of the userspace binder device: the counterpart of open, mmap, ioctl and close.
 * Functions return 0 or a negative errno, and may be called from any thread.
 */
#pragma once

#include "driver/abi.h"
#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

typedef struct Endpoint Endpoint;

typedef enum EndpointFlags {
    /* As O_NONBLOCK: a read without work gives -EAGAIN. */
    ENDPOINT_NONBLOCK = 1 << 0,
    /* The caller's event loop does all the waiting, through event-loop.h. */
    ENDPOINT_DRIVEN = 1 << 1,
    /* The caller reports each change of its uid, so the endpoint need not look before it sends. */
    ENDPOINT_UID_REPORTED = 1 << 2,
} EndpointFlags;

/* What an object's owner has been asked so far. */
typedef struct NodeLoad {
    uint64_t calls;        /* two-way calls received */
    uint64_t oneway_calls; /* oneway calls received */
    uint32_t pending;      /* calls whose buffers are queued or not yet freed */
    int32_t pid;           /* the owner */
} NodeLoad;

/* The object behind a handle, by the numbers that `debug` shows. */
typedef struct HandleTarget {
    uint64_t owner;
    uint64_t serial;
    bool is_remote; /* the owner is the bridge; known only once it has been called */
} HandleTarget;

/* -ENOENT or -ECONNREFUSED: no broker runs there. -EMFILE: the user's quota of opens is spent. */
int endpoint_open(Endpoint **result, const char *runtime_dir, ContextId context, unsigned flags);

/* Unmaps and releases. No other thread may be inside the endpoint, or enter it afterwards. */
void endpoint_close(Endpoint *endpoint);

/* Makes the read-only receive map, once. */
int endpoint_map(Endpoint *endpoint, size_t size, const void **address);

/*
 * Any ioctl of <linux/android/binder.h>. When the broker goes, calls fail and death notices fire.
 * Reads go on waiting, and the endpoint joins the next broker in that runtime folder.
 */
int endpoint_ioctl(Endpoint *endpoint, uint32_t request, void *argument);

/*
 * The endpoint will join no other broker, as a driven one never does. Once its own has gone, a read
 * that would wait for new work gives -ECONNREFUSED.
 */
void endpoint_end_with_broker(Endpoint *endpoint);
bool endpoint_has_broker(Endpoint *endpoint);

/* As closing a duplicate: each thread's current or next read returns without waiting. */
void endpoint_flush(Endpoint *endpoint);

/*
 * For poll and epoll; it stays the endpoint's. It is readable while there is work that a thread
 * outside a read should fetch. Another thread may get there first, so fetch with endpoint_try.
 */
int endpoint_fd(Endpoint *endpoint);

/* BINDER_WRITE_READ that gives -EAGAIN instead of waiting for work. */
int endpoint_try(Endpoint *endpoint, struct binder_write_read *exchange);

/* Gives up the call that this thread waits for. False: it has something to read first. */
bool endpoint_abandon_call(Endpoint *endpoint);

int endpoint_describe_handle(Endpoint *endpoint, uint32_t handle, HandleTarget *target);

/* Asks the owner of a handle. -ETIMEDOUT: it is stopped. -EPIPE: it is dead. */
int endpoint_get_load(Endpoint *endpoint, uint32_t handle, NodeLoad *load);

/* For the context manager: how many processes hold the object strongly. Its owner cannot delay it.
 */
int endpoint_count_holders(Endpoint *endpoint, uint32_t handle);
