#include "bridge/calls/binder-thread.h"
#include "bridge/core.h"

enum {
    MAX_SPARE_LANES = 32,
    /* Then the sessions get their turn. */
    RETURNS_PER_POLL = 256,
};

struct Lane {
    Core *core;
    DriverThread *thread;
    List entry; /* busy or spare */
    List ready;
    IndexEntry by_chain;
    uint64_t chain;
    bool is_listed; /* in `by_chain`, which has only the first lane of a chain */
    Frame *top;
    size_t depth;
};

static const DriverOps *ops_of(const Core *core) {
    return core->driver->ops;
}

static void lane_free(Lane *lane) {
    if (!lane)
        return;
    ops_of(lane->core)->thread_free(lane->thread);
    list_unlink(&lane->ready);
    free(lane);
}

static Lane *lane_take(Core *core) {
    Lane *lane = LIST_POP(&core->lanes.spare, Lane, entry);
    if (lane) {
        core->lanes.n_spare--;
        return lane;
    }
    lane = memory_zeroed(sizeof *lane);
    lane->core = core;
    list_init(&lane->entry);
    list_init(&lane->ready);
    lane->thread = ops_of(core)->thread_new(core->driver, lane);
    if (lane->thread)
        return lane;
    free(lane);
    return NULL;
}

static void lane_put_back(Lane *lane, bool is_reusable) {
    Lanes *lanes = &lane->core->lanes;
    if (lane->is_listed)
        index_remove(&lanes->by_chain, &lane->by_chain);
    lane->is_listed = false;
    list_unlink(&lane->entry);
    list_unlink(&lane->ready);
    if (!is_reusable || lanes->n_spare == MAX_SPARE_LANES) {
        lane_free(lane);
        return;
    }
    list_prepend(&lanes->spare, &lane->entry);
    lanes->n_spare++;
}

static void lane_begin_chain(Lane *lane, uint64_t chain) {
    Lanes *lanes = &lane->core->lanes;
    lane->chain = chain ? chain : core_random(lane->core);
    lane->is_listed = !index_find(&lanes->by_chain, lane->chain);
    if (lane->is_listed)
        index_add(&lanes->by_chain, &lane->by_chain, lane->chain);
    list_append(&lanes->busy, &lane->entry);
}

static void make_ready(Lane *lane) {
    if (!list_is_linked(&lane->ready))
        list_append(&lane->core->lanes.ready, &lane->ready);
}

static void push(Lane *lane, Frame *frame, FrameReturned *returned, FrameUncovered *uncovered) {
    *frame = (Frame){lane, lane->top, returned, uncovered};
    lane->top = frame;
    lane->depth++;
    if (returned)
        make_ready(lane);
}

/* Returns the frame that is now on top. Without one, the lane is gone. */
static Frame *pop(Lane *lane, bool is_reusable) {
    Frame *top = lane->top->below;
    lane->top->lane = NULL;
    lane->top = top;
    lane->depth--;
    if (!top)
        lane_put_back(lane, is_reusable);
    else if (top->returned)
        make_ready(lane);
    return top;
}

static bool is_notice(uint32_t command) {
    return command == BR_INCREFS || command == BR_ACQUIRE || command == BR_RELEASE ||
           command == BR_DECREFS || command == BR_DEAD_BINDER;
}

/* The driver's word on a reply or a oneway call, which it has as soon as that is sent. */
static uint32_t await_outcome(Lane *lane) {
    Core *core = lane->core;
    for (;;) {
        DriverReturn item;
        const int r = ops_of(core)->receive(lane->thread, &item);
        if (r < 0) {
            core->error = r;
            return BR_DEAD_REPLY;
        }
        if (!is_notice(item.command))
            return item.command;
        objects_on_notice(core, &item);
    }
}

static Failure explain(uint32_t command, int error) {
    if (command == BR_DEAD_REPLY)
        return (Failure){FAILURE_DEAD, "the object has died"};
    if (command == BR_FROZEN_REPLY)
        return (Failure){FAILURE_REFUSED, "the receiver is frozen"};
    if (error == -ENOSPC || error == -EMSGSIZE)
        return (Failure){FAILURE_REFUSED, "the parcel does not fit its receiver's buffer"};
    if (error == -EPERM)
        return (Failure){FAILURE_REFUSED, "the receiver does not accept descriptors"};
    return (Failure){FAILURE_REFUSED, "the driver refused the transaction"};
}

static void finish_call(Lane *lane, const struct binder_transaction_data *reply, Failure failure) {
    Frame *frame = lane->top;
    Frame *below = pop(lane, true);
    frame->returned(frame, reply, failure);
    if (below)
        below->uncovered(below);
}

static void replace_listener(Core *core) {
    core->lanes.listener = lane_take(core);
    if (core->lanes.listener)
        make_ready(core->lanes.listener);
}

static void on_call(Lane *lane, const struct binder_transaction_data *call) {
    Core *core = lane->core;
    if (!(call->flags & TF_ONE_WAY)) {
        if (lane == core->lanes.listener) {
            lane_begin_chain(lane, 0);
            core->lanes.listener = NULL;
        }
        calls_from_driver(core, lane, call);
    } else if (call->target.ptr != DRIVER_LISTENER) {
        oneway_from_driver(core, call);
    } else if (core->registrar) {
        core->registrar->hear(core->registrar, call);
    }
    cargo_free(core, call);
}

static bool lane_step(Lane *lane) {
    Core *core = lane->core;
    const bool is_listener = lane == core->lanes.listener;
    if (!is_listener && !(lane->top && lane->top->returned))
        return false;
    DriverReturn item;
    const int r = (is_listener ? ops_of(core)->accept : ops_of(core)->receive)(lane->thread, &item);
    if (r < 0) {
        if (r != -EAGAIN)
            core->error = r;
        return false;
    }
    make_ready(lane);
    if (is_notice(item.command)) {
        objects_on_notice(core, &item);
    } else if (item.command == BR_TRANSACTION) {
        on_call(lane, &item.transaction);
    } else if (item.command == BR_REPLY && !is_listener) {
        finish_call(lane, &item.transaction, (Failure){0});
        cargo_free(core, &item.transaction);
    } else if (item.command != BR_TRANSACTION_COMPLETE && !is_listener) {
        const int error =
            item.command == BR_FAILED_REPLY ? ops_of(core)->take_error(lane->thread) : 0;
        finish_call(lane, NULL, explain(item.command, error));
    }
    return true;
}

bool lanes_poll(Core *core) {
    bool found = false;
    for (int i = 0; i < RETURNS_PER_POLL && core->error == 0; i++) {
        if (!core->lanes.listener)
            replace_listener(core);
        Lane *lane = LIST_POP(&core->lanes.ready, Lane, ready);
        if (!lane)
            lane = ops_of(core)->next_ready(core->driver);
        if (!lane)
            break;
        found |= lane_step(lane);
    }
    return found;
}

static const Failure no_thread = {FAILURE_REFUSED, "the bridge has no binder thread to spare"};

static Lane *lane_for_chain(Core *core, uint64_t chain) {
    Lane *lane = INDEX_FIND(&core->lanes.by_chain, chain, Lane, by_chain);
    if (lane && lane->top->uncovered)
        return lane;
    lane = lane_take(core);
    if (lane)
        lane_begin_chain(lane, chain);
    return lane;
}

Failure lanes_call(Core *core, Frame *frame, FrameReturned *returned, uint64_t chain,
                   const struct binder_transaction_data *head, Parcel *parcel, uid_t uid) {
    Lane *lane = lane_for_chain(core, chain);
    if (!lane)
        return no_thread;
    if (lane->depth >= MAX_NESTING)
        return (Failure){FAILURE_REFUSED, "calls are nested too deeply"};
    const Failure failure = cargo_send(core, lane->thread, BC_TRANSACTION_SG, head, parcel, uid);
    if (!failure.reason)
        push(lane, frame, returned, NULL);
    else if (!lane->top)
        lane_put_back(lane, true);
    return failure;
}

Failure lanes_call_raw(Core *core, Frame *frame, FrameReturned *returned,
                       const struct binder_transaction_data *transaction) {
    Lane *lane = lane_for_chain(core, 0);
    if (!lane)
        return no_thread;
    const struct binder_transaction_data_sg whole = {.transaction_data = *transaction};
    ops_of(core)->send(lane->thread, BC_TRANSACTION_SG, &whole, DRIVER_OWN_UID);
    push(lane, frame, returned, NULL);
    return (Failure){0};
}

int lanes_call_oneway(Core *core, const struct binder_transaction_data *head, Parcel *parcel,
                      uid_t uid, Failure *failure) {
    Lane *lane = core->lanes.sender;
    *failure = cargo_send(core, lane->thread, BC_TRANSACTION_SG, head, parcel, uid);
    if (failure->reason)
        return -ENOBUFS;
    const uint32_t outcome = await_outcome(lane);
    if (outcome == BR_TRANSACTION_COMPLETE)
        return 0;
    const int error = outcome == BR_FAILED_REPLY ? ops_of(core)->take_error(lane->thread) : -EPIPE;
    if (error == -ENOSPC || (error == 0 && parcel->n_offsets == 0))
        return -EAGAIN;
    *failure = explain(outcome, error);
    return -ECOMM;
}

uint64_t frame_serve(Frame *frame, Lane *lane, FrameUncovered *uncovered) {
    push(lane, frame, NULL, uncovered);
    return lane->depth <= MAX_NESTING ? lane->chain : 0;
}

bool frame_is_on_top(const Frame *frame) {
    return frame->lane->top == frame;
}

Failure frame_reply(Frame *frame, uint32_t flags, Parcel *parcel, uid_t uid) {
    Lane *lane = frame->lane;
    if (!lane->core->lanes.is_closing) {
        const struct binder_transaction_data head = {.flags = flags};
        const Failure failure =
            cargo_send(lane->core, lane->thread, BC_REPLY_SG, &head, parcel, uid);
        if (failure.reason)
            return failure;
        await_outcome(lane);
    }
    pop(lane, true);
    return (Failure){0};
}

void frame_fail(Frame *frame, FailureKind kind) {
    Lane *lane = frame->lane;
    /* A thread that exits gives its caller the driver's own BR_DEAD_REPLY. */
    if (lane->core->lanes.is_closing || (kind == FAILURE_DEAD && lane->depth == 1)) {
        pop(lane, false);
        return;
    }
    const int32_t status = failure_status(kind);
    const struct binder_transaction_data_sg reply =
        kind == FAILURE_REFUSED ? transaction_undeliverable() : transaction_of_status(&status);
    ops_of(lane->core)->send(lane->thread, BC_REPLY_SG, &reply, DRIVER_OWN_UID);
    await_outcome(lane);
    pop(lane, true);
}

int lanes_init(Core *core) {
    Lanes *lanes = &core->lanes;
    list_init(&lanes->busy);
    list_init(&lanes->spare);
    list_init(&lanes->ready);
    lanes->sender = lane_take(core);
    replace_listener(core);
    return lanes->sender && lanes->listener ? 0 : -ENOMEM;
}

void lanes_deinit(Core *core) {
    Lanes *lanes = &core->lanes;
    for (Lane *lane; (lane = LIST_POP(&lanes->busy, Lane, entry));) {
        /* Each call that was made uncovers a served one, which then ends too. */
        if (lane->depth > 2)
            list_prepend(&lanes->busy, &lane->entry);
        finish_call(lane, NULL, (Failure){FAILURE_DEAD, "the bridge is stopping"});
    }
    for (Lane *lane; (lane = LIST_POP(&lanes->spare, Lane, entry));)
        lane_free(lane);
    lane_free(lanes->listener);
    lane_free(lanes->sender);
}
