/* Binder has no room for the reason of a failure, so the library asks the bridge for it. */
#pragma once

#include "client/ipc/object.h"

/*
 * For a two-way call that has just failed. If the bridge failed it, bm_last_error becomes the cause
 * that the bridge logged. Returns `status`.
 */
int remote_failure_explain(bm_object *proxy, uint32_t code, int status);
