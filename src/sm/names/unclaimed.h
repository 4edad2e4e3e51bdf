/*
 * Processes that had registered something, and of which the journal knows nothing, because it was
 * removed or damaged while the node was down. Only who they are can be told, not their names.
 */
#pragma once

#include "sm/names/manager.h"

/* Logs them once, when they have had time to join. Returns when that is, or UINT64_MAX. */
uint64_t unclaimed_run(Manager *manager);

/* Writes an UnrestoredName without a name for each after the first `skipped`, as room allows. */
void unclaimed_describe(Manager *manager, const Caller *caller, uint32_t skipped,
                        FlatWriter *writer);
