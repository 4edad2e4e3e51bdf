/*
 * The bridge's binder threads. A thread serves one chain of nested calls: it has a stack of frames
 * as the driver has for it, calls that it serves alternating with calls that it has made.
 *
 * A chain keeps its number from host to host. A remote call that finds a thread of its chain
 * serving here is made on that thread, and the driver then gives it to the thread that waits in the
 * chain.
 */
#pragma once

#include "bridge/parcels/driver-parcel.h"

typedef struct BinderThread BinderThread;
typedef struct StackFrame StackFrame;

/* A call that was made has ended, with a reply whose buffer lasts until this returns, or without.
 */
typedef void StackFrameReturned(StackFrame *frame, const struct binder_transaction_data *reply,
                                Failure failure);
/* A call that is being served is on top again, and can be answered. */
typedef void StackFrameUncovered(StackFrame *frame);

/* Embedded in its call. */
struct StackFrame {
    BinderThread *thread;
    StackFrame *below;
    StackFrameReturned *returned;   /* set if the bridge made the call */
    StackFrameUncovered *uncovered; /* set if it serves it */
};

typedef struct BinderThreads BinderThreads;

/* A call has come, and its buffer lasts until this returns. A two-way call must be served. */
typedef void IncomingCall(BinderThreads *threads, BinderThread *thread,
                          const struct binder_transaction_data *call);

struct BinderThreads {
    Shared *shared;
    Objects *objects;
    IncomingCall *incoming;
    BinderThread *listener; /* takes the process's work */
    BinderThread *sender;   /* sends oneway calls */
    Index by_chain;
    List busy;
    List spare;
    size_t n_spare;
    List ready;
    bool is_closing; /* calls are ended without the driver */
};

int binder_threads_init(BinderThreads *threads, Objects *objects, IncomingCall *incoming);
/* Ends the calls that were made. It is closing, and those being served have their answers. */
void binder_threads_deinit(BinderThreads *threads);
/* Handles a bounded number of the driver's returns. Tells whether there were any. */
bool binder_threads_poll(BinderThreads *threads);

/* Makes a two-way call. `chain` is 0 for one of the bridge's own. */
Failure binder_threads_call(BinderThreads *threads, StackFrame *frame, StackFrameReturned *returned,
                            uint64_t chain, const struct binder_transaction_data *head,
                            Parcel *parcel, uid_t uid);
/* The same for bytes that are in the driver's form already. */
Failure binder_threads_call_raw(BinderThreads *threads, StackFrame *frame,
                                StackFrameReturned *returned,
                                const struct binder_transaction_data *transaction);
/* 0, -EAGAIN if the receiver has no room for now, or another error with `*failure` set. */
int binder_threads_call_oneway(BinderThreads *threads, const struct binder_transaction_data *head,
                               Parcel *parcel, uid_t uid, Failure *failure);

/* Puts the call that has just come on its thread's stack. Returns the chain, or 0 if too deep. */
uint64_t stack_frame_serve(StackFrame *frame, BinderThread *thread, StackFrameUncovered *uncovered);
bool stack_frame_is_on_top(const StackFrame *frame);
/* These end a frame that is on top, unless stack_frame_reply fails. */
Failure stack_frame_reply(StackFrame *frame, uint32_t flags, Parcel *parcel, uid_t uid);
void stack_frame_fail(StackFrame *frame, FailureKind kind);
