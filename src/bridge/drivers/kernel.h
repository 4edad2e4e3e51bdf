/*
 * The seam on the kernel's driver, which can kill no single binder node, only a whole open of the
 * device. So each proxy is the one binder node of an open of its own, and retiring it closes that.
 *
 * Handles and call stacks belong to an open too, and all of the bridge's are in the main one. A
 * forwarder, which is a worker on the proxy's open, passes each call on to the gate, an object of
 * the main open. That call is nested in the client's, so the driver translates the objects and
 * keeps the chain whole. A new open has no handle but 0, and finds the gate in the servicemanager.
 *
 * The main open must not hold a proxy strongly, or its last holder's release would go unseen. It
 * borrows the proxy through the gate for each send, and otherwise keeps only a weak handle, by
 * which it knows the proxy when that comes back.
 */
#pragma once

#include "base/buffer.h"
#include "bridge/drivers/workers.h"
#include "bridge/util/index.h"

enum {
    GATE_POINTER = DRIVER_LISTENER + 1
};

/* Follows the data of each call to the gate. */
typedef struct GateTrailer {
    uint64_t proxy;
    Worker *forwarder; /* NULL for a loan, whose data is the proxy */
    uint64_t data_size;
    uint32_t flags;
    uid_t uid;
    pid_t pid;
} GateTrailer;

typedef struct Kernel {
    Driver base;
    DeviceAddress address;
    const FlatForm *form;
    Device main;
    pid_t pid;
    Workers workers;
    bool has_events;
    int error;

    Worker *receiver;
    List inbox;                    /* the main open's work, which the receiver has read */
    List notices;                  /* about proxies; any thread may be given them */
    struct KernelThread *listener; /* while it waits */

    bool has_gate;        /* in the servicemanager, when last tried */
    Device manager_probe; /* open while it has a question out to a servicemanager that has gone
                             silent */
    Index proxies;
    Index proxies_by_handle;
    List retiring;
    Buffer loans; /* of flat_binder_object: handles held until the next send */
} Kernel;

/* Reads all that the main open has for the process. */
void kernel_fetch(Kernel *kernel);
void kernel_add_notice(Kernel *kernel, const DriverReturn *notice);

int proxies_lend(Kernel *kernel, uint64_t number, bool strong, struct flat_binder_object *object);
/* The gate's part in a loan. The buffer that brought `object` is not yet freed. */
void proxies_note_loan(Kernel *kernel, uint64_t number, const struct flat_binder_object *object);
void proxies_return_loans(Kernel *kernel);
uint64_t proxies_recognise(const Kernel *kernel, uint32_t handle);
void proxies_refuse_oneway(Kernel *kernel, uint64_t number, bool refuse);
void proxies_retire(Kernel *kernel, uint64_t number);
/* Closes the retired opens whose time is up, and gives the next such time. */
uint64_t proxies_expire(Kernel *kernel, uint64_t now);
void proxies_close_all(Kernel *kernel);

/* A proxy's open has work. */
void proxies_serve(Kernel *kernel, uint64_t number);
/* Goes on with whatever the worker has to read, if it is still a forwarder. */
void forwarder_resume(Worker *worker);
