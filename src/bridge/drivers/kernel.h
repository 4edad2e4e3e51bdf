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
 * which it knows the proxy when that comes back. kernel-loans.c does that.
 *
 * A proxy that nobody holds need not be killed. Its open is kept as a spare for a moment, which
 * saves the next proxy the opening, the mapping and the search for the gate.
 */
#pragma once

#include "base/buffer.h"
#include "bridge/drivers/kernel-refusal.h"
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

typedef enum GateState {
    GATE_UNREGISTERED,
    GATE_REGISTERING,
    GATE_REGISTERED, /* unless the servicemanager has refused or forgotten it */
} GateState;

typedef struct Kernel {
    Driver base;
    DeviceAddress address;
    const FlatForm *form;
    Device main;
    pid_t pid;
    Workers workers;
    bool has_events;
    int error;
    Refusals refusals;

    Worker *receiver;
    List inbox;                    /* the main open's work, which the receiver has read */
    List notices;                  /* about proxies; any thread may be given them */
    struct KernelThread *listener; /* while it waits */

    bool manager_is_silent;
    GateState gate_state;
    uint64_t gate_asked_at; /* when it was last offered to the servicemanager */
    Index proxies;
    Index proxies_by_handle;
    List retiring;   /* proxies that close when their calls have ended, or their time is up */
    List closing;    /* those for which a slice had no time left */
    List spares;     /* opens without a proxy, the oldest first */
    List prepared;   /* those that a send has asked for, the longest unasked first */
    List lent;       /* those that the next send carries */
    Buffer commands; /* empty between uses */
} Kernel;

/* How far a proxy's open has come in finding the gate. */
typedef enum GateSearch {
    SEARCH_NOT_BEGUN,
    SEARCH_ASKING,
    SEARCH_FOUND,
} GateSearch;

typedef struct KernelProxy {
    Kernel *kernel;
    IndexEntry by_number;
    Device device;
    List forwarders;

    GateSearch search;
    uint64_t asked_at;
    uint32_t lookup_code;
    bool has_missed_gate; /* once; it is then registered anew */
    uint32_t gate;

    /* The main open's handle. It is in the index while others hold the proxy strongly. */
    IndexEntry by_handle;
    bool has_handle;
    uint32_t loan_handle;
    bool is_borrowed[2];   /* weakly, strongly */
    struct Loan *in_batch; /* or NULL */
    bool is_lent;
    bool has_failed_loan; /* so a stranger may have the proxy, and notices may have been lost */
    bool is_temporary;    /* as in ProxyRequest */
    List of_loans;        /* prepared or lent */
    uint64_t wanted_until;

    bool is_held; /* by anyone, even weakly: from BR_INCREFS until BR_DECREFS */
    bool refuses_oneway;
    binder_uintptr_t held_buffer; /* the driver gives no further oneway call until it is freed */

    List retiring; /* or closing, or spares */
    uint64_t close_deadline;
} KernelProxy;

/* Reads what the main open has for the process. True if the slice ended first. */
bool kernel_fetch(Kernel *kernel);
void kernel_add_notice(Kernel *kernel, const DriverReturn *notice);

/* Whether it is the bridge's own call to the gate. */
bool kernel_read_trailer(const Kernel *kernel, const struct binder_transaction_data *call,
                         GateTrailer *trailer);

int loans_prepare(Kernel *kernel, const ProxyRequest *requests, size_t count);
int loans_lend(Kernel *kernel, uint64_t number, bool strong, struct flat_binder_object *object);
/* These two add to the kernel's commands, which the caller flushes on the main open. */
void loans_accept(Kernel *kernel, uint64_t number, const struct binder_transaction_data *call);
void loan_return(KernelProxy *proxy);
/* Returns the loans that a send has carried. */
void loans_return_lent(Kernel *kernel);
/* Undoes what was prepared for sends that never came, and gives the next time for that. */
uint64_t loans_expire(Kernel *kernel, uint64_t now);

int proxy_open(Kernel *kernel, uint64_t number, KernelProxy **result);
KernelProxy *proxy_find(const Kernel *kernel, uint64_t number);
void proxy_close(KernelProxy *proxy);
/* Has proxy_serve called for the open's work. */
int proxy_listen(KernelProxy *proxy);
/*
 * After the loop's thread has failed a call on the open. Leaving the open ends its wake-ups, and
 * older kernels give none for work that arrives while a failure is unread.
 */
void proxy_listen_again(KernelProxy *proxy);
void proxy_on_notice(KernelProxy *proxy, const DriverReturn *item);
uint64_t proxies_recognise(const Kernel *kernel, uint32_t handle);
void proxies_refuse_oneway(Kernel *kernel, uint64_t number, bool refuse);
void proxies_retire(Kernel *kernel, uint64_t number);
/* Closes the retired and spare opens whose time is up, and gives the next such time. */
uint64_t proxies_expire(Kernel *kernel, uint64_t now);
void proxies_close_all(Kernel *kernel);

/* A proxy's open has work. */
void proxy_serve(KernelProxy *proxy);
/* Goes on with whatever the worker has to read, if it is still a forwarder. */
void forwarder_resume(Worker *worker);
