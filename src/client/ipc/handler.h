/* Answering a call to a local object. */
#pragma once

#include "client/ipc/conversation.h"

/* Serves a call that came from the driver, frees its buffer, and replies. */
void handler_serve(Conversation *conversation, const struct binder_transaction_data_secctx *call);

/* Returns 0 with `reply` written, or the status to send in its place. */
int handler_invoke(const bm_object *object, uint32_t code, bm_parcel *request, bm_parcel *reply);
