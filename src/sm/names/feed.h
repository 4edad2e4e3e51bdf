/* Streams of changes for the bridge and for watchers; private-protocol.h has their format. */
#pragma once

#include "sm/names/manager.h"

typedef enum Change {
    CHANGE_ADDED,
    CHANGE_REPLACED,
    CHANGE_GONE,
} Change;

/* These two take a listener of the request being served, and return as callback_init does. */
int feeds_add_watcher(Manager *manager, const Caller *caller,
                      const struct flat_binder_object *listener);
int feeds_subscribe_bridge(Manager *manager, const Caller *caller,
                           const struct flat_binder_object *listener);
/* -ENOENT: that is no feed's listener. */
int feeds_acknowledge(Manager *manager, const struct flat_binder_object *listener);

/* Whether the caller is the process that has shown the bridge's token. */
bool feeds_is_bridge(const Manager *manager, const Caller *caller);

/* That process, or all zeros. */
Caller feeds_bridge(const Manager *manager);

/* Unless it is there, reports as gone a local name that listeners had from an earlier manager. */
void feeds_note_absence(Manager *manager, const char *name);
/* Sends the bridge a DEMAND_CODE call. Returns whether the driver took it. */
bool feeds_demand(const Manager *manager, const char *name, const char *node, RecordFlags kind);
/* Sends the bridge a local service's binder again. */
void feeds_repeat(Manager *manager, const Offer *offer);

void feeds_note(Manager *manager, const Offer *offer, Change change);
/* Sends what is due. Returns when to try a refused batch again, or UINT64_MAX. */
uint64_t feeds_run(Manager *manager);
