/* Keeps each caller's dialect in the journal, so that a successor answers it in the same way. */
#pragma once

#include "sm/names/manager.h"

/* After each request. */
void saved_dialect_update(Manager *manager, KnownCaller *known);
void saved_dialect_restore(Manager *manager, const Registration *registration);
