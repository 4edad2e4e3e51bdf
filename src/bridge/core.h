/*
 * The upper half of the bridge as one state machine. Its inputs are session events, the driver's
 * returns and the time; it opens no socket and reads no clock, so a test can run whole clusters.
 *
 * This file joins the parts, and no part knows it. Each folder uses only those after it in this
 * list: names, calls, parcels, files, objects, shared.
 */
#pragma once

#include "bridge/calls/oneway.h"
#include "bridge/calls/two-way.h"
#include "bridge/names/manager-sync.h"

typedef struct Core {
    SessionHandler handler;
    Shared shared;
    Objects objects;
    BinderThreads threads;
    FailureLog failures;
    Calls calls;
    Oneway oneway;
    Directory directory;
    ManagerSync *manager_sync; /* may be NULL */
    unsigned n_drains;
    struct Core *next; /* of another context */
} Core;

int core_init(Core *core, Driver *driver, Loop *loop, const Config *config);
/*
 * A core serves one context. That of binder comes first, and its handler passes each session on to
 * those that are added to it. They share nothing else but limits, so no object can get from one
 * context to another.
 */
int core_init_next(Core *core, Core *first, Driver *driver, Domain domain);
/* All sessions must be down. Returns -EBUSY, after logging, if anything is left. */
int core_deinit(Core *core);
void core_reload(Core *core, const Config *config);

/* Does what the driver has and what is due. Returns whether the driver had anything. */
bool core_poll(Core *core);
/* When core_poll is next needed though nothing comes; 0 for at once, UINT64_MAX for never. */
uint64_t core_deadline(const Core *core);
