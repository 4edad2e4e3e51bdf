/*
 * The binders of imported names. The bridge makes a proxy only when the manager asks for it, and
 * the manager gives it up a second later. From then on only clients hold the proxy, so the
 * service's own node sees when the last of them has gone. The bridge answers from its own tables,
 * and never waits for a peer to do so.
 */
#pragma once

#include "sm/names/manager.h"

/* Asks the bridge for the binder that an offer lacks. */
void loan_ask(Manager *manager, Offer *offer);
/* Takes the bridge's answer. */
void loan_accept(Manager *manager, const NameRecord *record);

/*
 * Gives the target's offer, with its binder, or NULL if there is none. It may wait as platform_wait
 * does. Returns 0, or -ETIMEDOUT if the bridge gives no binder.
 */
int loan_find(Manager *manager, const Target *target, Offer **result);

/* Ends the loans that are over. Returns when the next one is, or UINT64_MAX. */
uint64_t loans_run(Manager *manager);
void loans_deinit(Manager *manager);
