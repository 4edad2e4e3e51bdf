/* Services coming and going, with all that follows: notifications, feeds and fail-over. */
#pragma once

#include "sm/names/manager.h"

/*
 * Makes the record's binder, from the request being served, its node's service of that name.
 * `owner` is NULL for an import, which may come without a binder. Returns 0, -EDQUOT, -ENOMEM,
 * -EINVAL as hold_take does, or -EBUSY if the name is kept for another user's process that has yet
 * to join the node.
 */
int service_publish(Manager *manager, const NameRecord *record, const Caller *owner);
/* For an import whose service is the same, so that nobody is told. */
void service_set_priority(Manager *manager, Offer *offer, uint32_t priority);
void service_withdraw(Manager *manager, Offer *offer);
void services_withdraw_imports(Manager *manager);
void services_rerank(Manager *manager);

/*
 * A HIDL service has one name for each of its interfaces. If `hold` is such a name of the same
 * instance as `offer`, which has the same binder, this gives its offer. Otherwise NULL.
 */
Offer *service_alias(const Offer *offer, Hold *hold);

ServiceBinder service_binder(const Manager *manager, const Offer *offer);
/* All but the binder, which is left null. */
void service_describe(const Manager *manager, const Offer *offer, NameRecord *record);

/* The node's own names, which no client replaces and which never cross between hosts. */
bool service_name_is_reserved(const char *name);
/* Whether the name can belong to a service: by the rule of HIDL, AIDL or the legacy protocol. */
bool service_name_is_valid(const Manager *manager, const char *name, bool aidl);

/* The access rules, and the bridge's sole right to its name. */
bool service_allows(const Manager *manager, Caller *caller, Action action, const char *name);
/* Whether the caller may be given this offer's binder. */
bool service_is_findable(const Manager *manager, Caller *caller, const Offer *offer);
