/*
 * The servicemanager's logic: a state machine that takes transactions, deaths and the time, and
 * reaches the world through platform.h and callers/process.h. Its calls are oneway, and the few
 * requests that wait do so in platform.h, while others are served.
 */
#pragma once

#include "base/log.h"
#include "client/format/hidl.h"
#include "sm/callers/access.h"
#include "sm/callers/known-caller.h"
#include "sm/names/registration.h"
#include "sm/names/registry.h"

typedef struct Feed Feed;
typedef struct Declaration Declaration;

struct Manager {
    Platform *platform;
    const Config *config;
    HandoffFacts facts;
    struct flat_binder_object self; /* the context manager's own object */
    uint64_t now;

    Users users;
    Refs refs;
    Registry registry;
    KnownCallers known_callers;

    List feeds;
    Feed *bridge_feed; /* NULL while no bridge has subscribed */

    Declaration *declarations; /* the peers', by name */
    List loans;                /* oldest first */
    bool bridge_is_silent; /* a look-up has waited for it in vain, and it has not called since */

    List client_callbacks;
    uint64_t next_tick; /* of lazy services; it counts only while there are client callbacks */

    Registrations registrations;
    List unrestored; /* this and the next three are restoration.c's */
    uint64_t restoration_began;
    uint64_t restore_at;
    bool is_restoring;
    bool has_logged_unclaimed;

    BadRequests bad_requests;
    LogLimit denial_limit;
    LogLimit bad_request_limit;
    LogLimit problem_limit;
};

static inline bool manager_is_hidl(const Manager *manager) {
    return manager->facts.domain == DOMAIN_HWBINDER;
}

/* `config` must last until the next reload has returned. Returns 0 or -ENOMEM. */
int manager_init(Manager *manager, Platform *platform, const Config *config,
                 const HandoffFacts *facts, const struct flat_binder_object *self);
void manager_deinit(Manager *manager);
void manager_reload(Manager *manager, const Config *config, uint64_t now);

/* Does all that needs no request. Call it before waiting, and again by the time that it returns. */
uint64_t manager_run(Manager *manager, uint64_t now);
