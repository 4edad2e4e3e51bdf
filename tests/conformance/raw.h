/*
 * A binder client on the raw ABI: open, mmap, ioctl and the kernel's header, and nothing of
 * bindermesh. It runs on the kernel's driver as it is, and on ours under the preload library.
 * Functions that can fail return 0 or a negative errno.
 */
#pragma once

#include "driver/abi.h"
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    RAW_MAP_SIZE = 1024 * 1024 - 8192, /* what Android's programs map */
    RAW_PARCEL_BYTES = 1024,
    RAW_PARCEL_OBJECTS = 16,
};

typedef struct binder_transaction_data RawTransaction;

typedef struct RawDevice {
    int fd;
    void *map;
    size_t map_size;
} RawDevice;

/* Opens, checks the protocol version, and maps. */
int raw_open(RawDevice *device, const char *path, size_t map_size);
void raw_close(RawDevice *device);

/* A small parcel being written. All zeros is an empty one; overfilling it aborts. */
typedef struct RawParcel {
    uint8_t data[RAW_PARCEL_BYTES];
    size_t size;
    binder_size_t offsets[RAW_PARCEL_OBJECTS];
    size_t n_objects;
} RawParcel;

/* Each item is padded with zeros to a multiple of 4. */
void raw_add(RawParcel *parcel, const void *bytes, size_t size);
void raw_add_u32(RawParcel *parcel, uint32_t value);
void raw_add_string16(RawParcel *parcel, const char *ascii);
/* These also list the object in the offsets. */
void raw_add_object(RawParcel *parcel, const void *object, size_t size);
void raw_add_binder(RawParcel *parcel, binder_uintptr_t pointer, binder_uintptr_t cookie,
                    uint32_t flags);
void raw_add_handle(RawParcel *parcel, uint32_t handle);
void raw_add_fd(RawParcel *parcel, int fd);

/* A call or reply that points into `parcel` (NULL: empty), or at plain bytes of any size. */
RawTransaction raw_transaction(uint32_t handle, uint32_t code, uint32_t flags,
                               const RawParcel *parcel);
RawTransaction raw_plain_transaction(uint32_t handle, uint32_t code, uint32_t flags,
                                     const void *bytes, size_t size);

/* Reading a transaction. raw_get_object is false if it lists no such object of that size. */
const uint8_t *raw_data(const RawTransaction *transaction);
bool raw_get_object(const RawTransaction *transaction, size_t index, void *object, size_t size);

/* One BR_ command with its argument. */
typedef struct RawReturn {
    uint32_t command;
    union {
        RawTransaction transaction;
        struct binder_transaction_data_secctx labelled;
        struct binder_ptr_cookie node;
        binder_uintptr_t cookie;
    };
} RawReturn;

/* Decodes the first return in `bytes`. Gives its length, or 0 if they hold no whole one. */
size_t raw_decode(const uint8_t *bytes, size_t size, RawReturn *item);

typedef struct RawThread RawThread;

/*
 * Sees each call, and each notice about a node, a death or the thread pool. It must free a call's
 * buffer and reply unless the call is oneway. Notices that need an acknowledgement have had it.
 */
typedef void RawHandler(RawThread *thread, const RawReturn *item);

/* One thread's side of the conversation. Set the first three fields and zero the rest. */
struct RawThread {
    int fd;
    RawHandler *handler; /* may be NULL in a thread that gets no calls */
    void *owner;

    uint8_t output[512];
    size_t output_size;
    uint8_t input[256];
    size_t input_size;
    size_t input_position;
};

/*
 * Queues a BC_ command, to go with the next read or flush; whatever it points at must last until
 * then. The command's code gives the size of `argument`. A full queue is flushed first.
 */
int raw_put(RawThread *thread, uint32_t command, const void *argument);
int raw_free(RawThread *thread, const RawTransaction *received);
int raw_flush(RawThread *thread);

/* The next return but BR_NOOP. Only when none is left over does it write the queue and read. */
int raw_next(RawThread *thread, RawReturn *item);

/*
 * Sends a call and waits for its reply, which the caller frees; for a oneway call `reply` may be
 * NULL. Nested calls go to the handler. -EPIPE: BR_DEAD_REPLY. -ECOMM: BR_FAILED_REPLY.
 * -EBUSY: BR_FROZEN_REPLY. raw_reply, like a oneway call, waits until the driver has taken it.
 */
int raw_call(RawThread *thread, const RawTransaction *call, RawTransaction *reply);
int raw_reply(RawThread *thread, const RawTransaction *reply);

/* Waits for one return and passes it to the handler. A looper calls this for ever. */
int raw_serve(RawThread *thread);
