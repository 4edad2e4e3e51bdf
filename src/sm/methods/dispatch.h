/* Where a call to handle 0 enters the servicemanager. */
#pragma once

#include "sm/names/manager.h"

/*
 * Serves a two-way call. Returns 0 with `reply` written, or the transport status. A meta
 * transaction other than PING gives BM_UNKNOWN_TRANSACTION, and is the caller's to answer.
 */
int manager_serve(Manager *manager, Caller *caller, uint32_t code, FlatReader request,
                  FlatWriter *reply, uint64_t now);
