/*
 * Two-way calls. The caller is a local thread or a peer, and so is the callee; a call from one peer
 * to another is relayed without the driver.
 */
#pragma once

#include "bridge/calls/binder-thread.h"

void calls_from_driver(Core *core, BinderThread *thread,
                       const struct binder_transaction_data *transaction);
void calls_end_session(Peer *peer);

MessageHandler calls_on_call;
MessageHandler calls_on_reply;
MessageHandler calls_on_fail;
