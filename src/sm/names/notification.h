/* android.os.IServiceCallback: telling clients that a name has a new binder. */
#pragma once

#include "sm/names/callback.h"

/* `node` is empty, or the NODE of NAME@NODE. Calls back at once if the service is there. On
 * hwbinder the name INTERFACE/ stands for every instance. */
int notification_add(Manager *manager, const CallbackRequest *request, const char *node);
/* -ENOENT: that binder does not wait for that target. */
int notification_remove(Manager *manager, const Target *target,
                        const struct flat_binder_object *object);
/* The same for every name that begins so. */
int notifications_remove_all(Manager *manager, const char *prefix,
                             const struct flat_binder_object *object);

/*
 * Tells those who wait for the plain name, if the offer is the chosen one. If it `is_new`, and has
 * not merely moved up, those who wait for its NAME@NODE hear too.
 */
void notifications_announce(Manager *manager, Offer *offer, bool is_new);
/* Sends the notifications that waited for the binder of an import. */
void notifications_catch_up(Manager *manager, Offer *offer);
