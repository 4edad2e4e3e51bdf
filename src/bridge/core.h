/*
 * The upper half of the bridge as one state machine. Its inputs are session events, the driver's
 * returns and the time; it opens no socket and reads no clock, so a test can run whole clusters.
 *
 *   objects   what each object is on this host, and who needs it
 *   grants    the objects that peers were given; routes: those that this node was given
 *   claims    going from a relay to an object's home; ticket: what is shown there
 *   origins   why a peer has a thing; revocation: taking it back
 *   calls     two-way calls; oneway: the others, with their order and push-back
 *   threads     binder threads and their call stacks
 *   parcel    a parcel's form; cargo: to and from the driver; transfer: to and from a peer
 *   streams   descriptors that cross as byte streams; descriptors: which ones do
 *   jobs    work on files, which may hang
 *   directory exported and imported names; manager_sync: telling the servicemanager
 *
 * Dropping the last hold on an object frees nothing at once. The object is marked, and reviewed at
 * the end of core_poll; so no function has an object vanish under it.
 */
#pragma once

#include "bridge/calls/failure-log.h"
#include "bridge/calls/oneway.h"
#include "bridge/calls/two-way.h"
#include "bridge/loop/loop.h"
#include "bridge/names/directory.h"
#include "bridge/names/manager-manager_sync.h"
#include "bridge/objects/export-revocation.h"

typedef enum Counter {
    COUNTER_PEERS,
    COUNTER_OBJECTS,
    COUNTER_GRANTS,
    COUNTER_CALLS,
    COUNTER_ONEWAY_CALLS,
    COUNTER_STAGED_PARCELS,
    COUNTER_STREAMS,
    COUNTER_NAMES,
    N_COUNTERS,
} Counter;

struct Core {
    SessionHandler handler;
    Driver *driver;
    Loop *loop;                /* for descriptors alone; may be NULL if none come */
    ManagerSync *manager_sync; /* may be NULL */
    const Config *config;
    uint64_t now;     /* the owner keeps it current */
    int error;        /* the driver has gone */
    bool is_stopping; /* closing the driver will kill all proxies at once, so none is retired */

    Index peers;  /* those with a session, by name */
    Index quotas; /* by name */
    Objects objects;
    BinderThreads threads;
    Oneway oneway;
    Directory directory;
    Revocation revocation;
    size_t n_waiting_fds;
    size_t waiting_size;

    size_t alive[N_COUNTERS];
    FailureLog failures;
    WireWriter writer;
    uint64_t random[32]; /* getrandom gives up to 256 bytes whole */
    size_t n_random;
};

int core_init(Core *core, Driver *driver, Loop *loop, const Config *config);
/* All sessions must be down. Returns -EBUSY, after logging, if anything is left. */
int core_deinit(Core *core);
void core_reload(Core *core, const Config *config);

/* Does what the driver has and what is due. Returns whether the driver had anything. */
bool core_poll(Core *core);
/* When core_poll is next needed though nothing comes; 0 for at once, UINT64_MAX for never. */
uint64_t core_deadline(const Core *core);

/* Zeroed memory that is counted, so that a leak is a number. */
NEVER_NULL void *core_allocate(Core *core, Counter counter, size_t size);
void core_release(Core *core, Counter counter, void *memory);
const char *counter_name(Counter counter);

/* Cannot be guessed, and is never 0. */
uint64_t core_random(Core *core);
