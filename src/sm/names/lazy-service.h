/* android.os.IClientCallback: telling a lazy service whether anyone holds its binder. */
#pragma once

#include "sm/names/callback.h"

/* For the process that registered the name. Returns as callback_init does. */
int lazy_add_callback(Manager *manager, const CallbackRequest *request);

/* A null `service` means any. Returns whether there was such a callback. */
bool lazy_remove_callback(Manager *manager, const struct flat_binder_object *service,
                          const struct flat_binder_object *callback);

/* The offer's priority, with DUMP_PRIORITY_LAZY if its service exits when it has no clients. */
uint32_t lazy_priority(const Manager *manager, const Offer *offer);

/* The offer's binder is on its way to a client. */
void lazy_promise(Manager *manager, Offer *offer);

/* Whether a local service has no clients, and none is on the way. */
bool lazy_may_unregister(Manager *manager, Offer *offer);

/* Counts clients every five seconds. Returns when it is next due, or UINT64_MAX. */
uint64_t lazy_run(Manager *manager);
