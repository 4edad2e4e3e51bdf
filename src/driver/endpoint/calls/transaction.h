/*
 * A call or reply that we have received. It lives until its buffer is freed and, if it is a two-way
 * call, until it is answered; these happen in either order.
 */
#pragma once

#include "driver/endpoint/calls/calls.h"

typedef struct ReceivedFd {
    int number;        /* -1 if it has been lost */
    bool is_private;   /* the number is in the private table */
    bool is_given;     /* the number is an intercepted program's */
    uint8_t *position; /* where in the map the number goes */
    bool closes_with_buffer;
} ReceivedFd;

struct Transaction {
    Calls *calls;
    List in_endpoint;
    Work work;
    CallKind kind;
    Message message;   /* checked for size, but otherwise the sender's word */
    PeerProcess *from; /* pinned */
    uint64_t link_id;
    uid_t uid;
    uid_t seen_uid;    /* in the program's name space */
    const char *label; /* NULL unless the target asks for it */
    uint64_t stamp;
    bool read;

    /* These go with the buffer. */
    bool has_buffer;
    BinderNode *target;
    Block *block;
    uint8_t *spill;  /* the bytes of a oneway call that has no block yet */
    bool takes_turn; /* it is its node's outstanding oneway call */
    Delivery *delivery;
    ReceivedFd *fds;
    size_t fd_count;
    uid_t fds_sender; /* `from` may go before they do */
    List in_exposed;

    /* These go with the answer. */
    bool needs_answer;
    List in_caller; /* unlinked once the caller has gone */
    Call *nested_in;
    CallTrace *trace;
    Thread *server;
    StackEntry stack_entry;
    int saved_nice;
    uint64_t read_at; /* see wake-throttle.h */
    Ancestor ancestors[];
};

Transaction *transaction_new(Calls *calls, PeerProcess *from, CallKind kind, const Message *message,
                             uint64_t stamp);
void transaction_set_target(Transaction *transaction, BinderNode *node);

/* Copies the bytes into the map and fills in the objects. -ENOSPC: no room, and nothing changed. */
int transaction_place(Transaction *transaction, const uint8_t *bytes);
/* Hands it to a thread; fills in what the program reads. */
void transaction_read(Transaction *transaction, Thread *thread,
                      struct binder_transaction_data_secctx *out);

static inline bool transaction_has_caller(const Transaction *transaction) {
    return list_is_linked(&transaction->in_caller);
}

/* Each of these may free it. */
void transaction_free_buffer(Transaction *transaction);
/* Takes it off its thread's stack once the reply has been sent. */
void transaction_answered(Transaction *transaction);
/* Answers it with an error. */
void transaction_fail(Transaction *transaction, FailureReason reason);
/* Both, for one that no thread has read. */
void transaction_discard(Transaction *transaction, FailureReason reason);

void transaction_free_all(Calls *calls);
/* Tells the peers how much fits into the map. */
void transaction_publish_room(Calls *calls);
