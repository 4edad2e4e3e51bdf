/* Taking handle 0, for the servicemanager or for the handle store in its place. */
#pragma once

#include "client/ipc/internal.h"
#include "config/handoff.h"

/* As object_become_context_manager, but it waits a moment for a predecessor to be released. */
int context_manager_take(bm_object *object);

/* Refuses the start because of a failure to take handle 0. */
void context_manager_refuse(const Handoff *handoff, int error);
