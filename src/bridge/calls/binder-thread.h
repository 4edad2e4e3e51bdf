/*
 * The bridge's binder threads. A lane serves one chain of nested calls: it has a stack of frames
 * as the driver has for it, calls that it serves alternating with calls that it has made.
 *
 * A chain keeps its number from host to host. A remote call that finds a lane of its chain serving
 * here is made on that lane, and the driver then gives it to the thread that waits in the chain.
 */
#pragma once

#include "bridge/parcels/driver-parcel.h"

typedef struct Lane Lane;
typedef struct Frame Frame;

/* A call that was made has ended, with a reply whose buffer lasts until this returns, or without.
 */
typedef void FrameReturned(Frame *frame, const struct binder_transaction_data *reply,
                           Failure failure);
/* A call that is being served is on top again, and can be answered. */
typedef void FrameUncovered(Frame *frame);

/* Embedded in its call. */
struct Frame {
    Lane *lane;
    Frame *below;
    FrameReturned *returned;   /* set if the bridge made the call */
    FrameUncovered *uncovered; /* set if it serves it */
};

typedef struct Lanes {
    Lane *listener; /* takes the process's work */
    Lane *sender;   /* sends oneway calls */
    Index by_chain;
    List busy;
    List spare;
    size_t n_spare;
    List ready;
    bool is_closing; /* calls are ended without the driver */
} Lanes;

int lanes_init(Core *core);
/* Ends the calls that were made. It is closing, and those being served have their answers. */
void lanes_deinit(Core *core);
/* Handles a bounded number of the driver's returns. Tells whether there were any. */
bool lanes_poll(Core *core);

/* Makes a two-way call. `chain` is 0 for one of the bridge's own. */
Failure lanes_call(Core *core, Frame *frame, FrameReturned *returned, uint64_t chain,
                   const struct binder_transaction_data *head, Parcel *parcel, uid_t uid);
/* The same for bytes that are in the driver's form already. */
Failure lanes_call_raw(Core *core, Frame *frame, FrameReturned *returned,
                       const struct binder_transaction_data *transaction);
/* 0, -EAGAIN if the receiver has no room for now, or another error with `*failure` set. */
int lanes_call_oneway(Core *core, const struct binder_transaction_data *head, Parcel *parcel,
                      uid_t uid, Failure *failure);

/* Puts the call that has just come on its lane's stack. Returns the chain, or 0 if too deep. */
uint64_t frame_serve(Frame *frame, Lane *lane, FrameUncovered *uncovered);
bool frame_is_on_top(const Frame *frame);
/* These end a frame that is on top, unless frame_reply fails. */
Failure frame_reply(Frame *frame, uint32_t flags, Parcel *parcel, uid_t uid);
void frame_fail(Frame *frame, FailureKind kind);
