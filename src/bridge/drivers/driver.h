/*
 * The bridge's one seam to a binder driver. It is the binder ABI with three differences: threads
 * never wait, returns come one at a time, and a proxy, which is a local object that stands for a
 * remote one, can be made to die alone. A proxy is known by a number that is never used again.
 */
#pragma once

#include "base/clock.h"
#include "client/device/device.h"
#include "client/format/flat.h"

enum {
    /* The pointer of the one local object that is not a proxy: it hears from the manager. */
    DRIVER_LISTENER = 1,
    DRIVER_FIRST_PROXY = 16,
    DRIVER_MAP_SIZE = 4 << 20,
};

#define DRIVER_OWN_UID ((uid_t)-1)
#define DRIVER_SLICE_NS (50 * NS_PER_MS)
#define DRIVER_RETRY_NS NS_PER_MS

typedef struct Driver Driver;
/* Each driver's own thread starts with this. */
typedef struct DriverThread {
    Driver *driver;
} DriverThread;

/*
 * A BR_ command. Those that ask for an acknowledgement have had it. A call's `target.ptr` and a
 * notice's `node.ptr` are the proxy's number.
 */
typedef struct DriverReturn {
    uint32_t command;
    union {
        struct binder_transaction_data transaction;
        struct binder_ptr_cookie node;
        binder_uintptr_t cookie;
    };
} DriverReturn;

/* A proxy that a send will carry. */
typedef struct ProxyRequest {
    uint64_t proxy;
    bool strong;
    bool is_temporary; /* nobody will retire it if that send never comes */
} ProxyRequest;

typedef struct DriverOps {
    /* Gives NULL if no more can be had. Freeing one is BINDER_THREAD_EXIT. */
    DriverThread *(*thread_new)(Driver *driver, void *owner);
    void (*thread_free)(DriverThread *thread);

    /* BC_TRANSACTION_SG or BC_REPLY_SG. The outcome is there to receive. */
    void (*send)(DriverThread *thread, uint32_t command,
                 const struct binder_transaction_data_sg *transaction, uid_t uid);
    /*
     * `receive` is for a thread that has sent something, `accept` for the one idle thread that
     * takes the process's work. -EAGAIN: nothing, until `next_ready` names the thread's owner.
     * Any other error means that the driver has gone.
     */
    int (*receive)(DriverThread *thread, DriverReturn *item);
    int (*accept)(DriverThread *thread, DriverReturn *item);
    void *(*next_ready)(Driver *driver);
    /*
     * After BR_FAILED_REPLY. -ENOSPC: the receiver has no room now. -EMSGSIZE: it never will.
     * 0: the driver does not say.
     */
    int (*take_error)(DriverThread *thread);

    /* A command that has no outcome: freeing a buffer, counting a reference, watching a death. */
    void (*command)(Driver *driver, uint32_t command, const void *argument);

    /*
     * Works towards lending all these at once, for as long as the slice lasts. -EINPROGRESS: ask
     * again in DRIVER_RETRY_NS. NULL on a driver where lending takes no time.
     */
    int (*prepare)(Driver *driver, const ProxyRequest *requests, size_t count);
    /*
     * Makes the object by which the very next `send` can carry a proxy. -EINPROGRESS: as for
     * `prepare`.
     * `map_size` is that of the remote owner, or 0. Oneway calls that cannot fit it are refused.
     */
    int (*lend)(Driver *driver, uint64_t proxy, bool strong, uint32_t map_size,
                struct flat_binder_object *object);
    /* The proxy that a received object stands for, or 0. */
    uint64_t (*recognise)(Driver *driver, const struct flat_binder_object *object);
    void (*retire)(Driver *driver, uint64_t proxy);
    /* While set, oneway calls to the proxy soon fail as they do when a receiver has no room. */
    void (*refuse_oneway)(Driver *driver, uint64_t proxy, bool refuse);
    /* The size of the receive map of a handle's owner, or 0 if that is not known. */
    uint32_t (*map_size)(Driver *driver, uint32_t handle);

    /* As in event-loop.h. `notice` is for when the descriptor is readable. */
    bool (*sleep)(Driver *driver, uint64_t *deadline);
    void (*wake)(Driver *driver);
    void (*notice)(Driver *driver);
    void (*free)(Driver *driver);
} DriverOps;

struct Driver {
    const DriverOps *ops;
    int fd;
    const char *origin; /* for traces: the peer whose call is being sent, or else NULL */
    uint64_t slice_end; /* 0 until the slice's first work */
};

/*
 * A driver does long work in slices of time, so that the loop sends its heartbeats in between. What
 * is left when a slice ends is taken up in a later one.
 */
static inline void driver_begin_slice(Driver *driver) {
    driver->slice_end = 0;
}

bool driver_has_time(Driver *driver);

int driver_open_userspace(Driver **driver, const DeviceAddress *address,
                          const uint8_t token[BRIDGE_TOKEN_SIZE]);
/* `form` is how to speak to handle 0. It is read at each use, and must outlive the driver. */
int driver_open_kernel(Driver **driver, const DeviceAddress *address, const FlatForm *form);

/* What follows serves both drivers and their users. */

/* Returns that were read together and are handed out singly. All zeros is an empty one. */
typedef struct ReturnBuffer {
    uint8_t bytes[256];
    size_t size;
    size_t position;
} ReturnBuffer;

/* The next return that means something, if any is left. */
bool return_buffer_take(ReturnBuffer *buffer, DriverReturn *item);

/* The command that acknowledges `item`, with the item's own argument; 0 if none is needed. */
uint32_t driver_return_acknowledgement(const DriverReturn *item);

typedef struct CommandBuffer {
    uint32_t command;
    uint8_t argument[sizeof(struct binder_transaction_data_sg)];
} CommandBuffer;

/* An exchange that only writes one command, or only reads into an emptied buffer. */
struct binder_write_read exchange_for_command(CommandBuffer *buffer, uint32_t command,
                                              const void *argument);
struct binder_write_read exchange_for_returns(ReturnBuffer *buffer);

/* A proxy or the listener, as the object that the process which owns it sends. */
struct flat_binder_object local_binder(uint64_t pointer, bool strong);

/* Copies the start of a received transaction's object number `index`, and gives its type. */
uint32_t transaction_get_object(const struct binder_transaction_data *transaction, size_t index,
                                void *object, size_t size);
size_t transaction_count_objects(const struct binder_transaction_data *transaction);
/* The room that a received transaction's scatter-gather buffers take. */
size_t transaction_buffers_size(const struct binder_transaction_data *transaction);
/* Closes the descriptors that freeing the buffer would leave open. */
void transaction_close_descriptors(const struct binder_transaction_data *transaction);

/* A reply that holds a transport status, which must last until it is sent. */
struct binder_transaction_data_sg transaction_of_status(const int32_t *status);
/* A reply that no driver delivers, so that the caller gets BR_FAILED_REPLY. */
struct binder_transaction_data_sg transaction_undeliverable(void);
