/*
 * One thread's exchange of commands and returns with the driver. It lives on the stack of a call
 * or a serving loop. A call that is served meanwhile is
 * answered through the same conversation, because the read that confirms its reply may also hold
 * what the outer call is waiting for.
 */
#pragma once

#include "client/ipc/connection.h"

typedef struct Conversation {
    bm_connection *connection;
    const WaitLimit *limit; /* or NULL; the connection's interrupter must be running */
    bool is_draining;       /* no handler runs: calls are refused, and death notices dropped */
    size_t output_size;
    size_t input_size;
    size_t input_position;
    _Alignas(8) uint8_t output[256];
    _Alignas(8) uint8_t input[256];
} Conversation;

void conversation_begin(Conversation *conversation, bm_connection *connection);
/* Acts on what is still unread, and sends what is still queued. */
void conversation_end(Conversation *conversation);

/* Queues a BC_ command, whose code gives the size of `argument`. */
void conversation_put(Conversation *conversation, uint32_t command, const void *argument);

/*
 * Sends a BC_TRANSACTION or BC_REPLY, and serves nested calls until the driver has taken it or,
 * if `reply` is given, until that has come or the limit is reached. Records a failure with
 * error_set.
 */
int conversation_transact(Conversation *conversation, uint32_t command,
                          const struct binder_transaction_data *transaction,
                          struct binder_transaction_data *reply);

/* Reads once, and acts on all that came. Without `wait`, no work gives -EAGAIN. */
int conversation_serve(Conversation *conversation, bool wait);

/*
 * The kernel logs each confirmation of a cleared death request that a thread or a process leaves
 * unread. This reads them, for a connection that has stopped serving.
 */
void conversation_drain(bm_connection *connection, bool is_binder_thread);

/* Sends one command now. */
void conversation_send(bm_connection *connection, uint32_t command, const void *argument);
