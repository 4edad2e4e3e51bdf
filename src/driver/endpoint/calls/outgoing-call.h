/* Our two-way calls, from sending until the thread has read how they ended. */
#pragma once

#include "driver/endpoint/calls/calls.h"

typedef struct SavedCall SavedCall;

/* call_start sets each member; nothing clears it first. */
struct Call {
    StackEntry stack_entry;
    Calls *calls;
    Thread *thread;
    PeerProcess *peer; /* NULL once it has ended; until then the open link pins it */
    List in_peer;
    List in_bucket;
    CallKey key;

    Work accepted; /* BR_TRANSACTION_COMPLETE */
    Work result;
    Transaction *reply; /* or else */
    uint32_t failure;
    SavedCall *saved; /* one allocation, or NULL; see manager-call.h */
    CallTrace *trace;
    /* A call that its thread is serving, or has to, on its behalf. The result waits for that. */
    bool has_nested;

    /* For the views. */
    uint64_t serial;
    uint64_t stamp;
    uint32_t handle;
    uint32_t code;
    uint32_t flags;
    uint32_t size;
};

uint64_t call_draw_chain(Calls *calls);
/* Whose threads wait behind a new call of this thread. Returns how many. */
size_t call_list_ancestors(const Thread *thread, Ancestor ancestors[MAX_ANCESTORS]);

/* Puts a call, which the caller has allocated and just sent, on the thread's stack. */
void call_start(Calls *calls, Call *call, Thread *thread, PeerProcess *peer, const Message *message,
                uint32_t handle, uint64_t stamp);
Call *call_find(Calls *calls, const PeerProcess *peer, uint64_t chain, uint32_t id);
/* Our call that has led to this one, so that its thread should serve it; or NULL. */
Call *call_find_waiting(const Transaction *transaction);

/*
 * Watches for the reply for a moment, if the peer has been quick. True: the call has ended. Such a
 * call needs no doorbell, so neither side reads the other's presence, which saves cache misses.
 */
bool call_catch_reply(const Call *call);
bool call_expects_quick_reply(const PeerProcess *peer);

void call_succeed(Call *call, Transaction *reply);
void call_fail(Call *call, FailureReason reason, bool refused);
void call_end_nested(Call *call);

/* For the top of the stack of a thread that is going, or that waits no longer. */
void call_abandon(Call *call);
/* Also discards a reply that has not been read. */
void call_free(Call *call);
