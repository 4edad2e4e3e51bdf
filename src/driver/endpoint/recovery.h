/* For the node's servicemanager: handles that outlast it. broker/recovery.h has the design. */
#pragma once

#include "driver/endpoint/endpoint.h"
#include "driver/link/object-key.h"

/*
 * From here on, what the endpoint holds when it ends is kept for a successor. -EPERM: that is not
 * the token which the broker was started with.
 */
int endpoint_claim_names(Endpoint *endpoint, const uint8_t token[BRIDGE_TOKEN_SIZE]);

/* -EPIPE: the object is dead. */
int endpoint_identify(Endpoint *endpoint, uint32_t handle, ObjectKey *key);

/*
 * Gives a handle with one strong count, and brings the key up to date. -ENOENT: its owner is not
 * there. -EAGAIN: it is not, but the broker has only just started.
 */
int endpoint_recover(Endpoint *endpoint, ObjectKey *key, uint32_t *handle);

/* A process that waits in vain for its objects to be recovered. -ENOENT: `index` is too high. */
int endpoint_find_unclaimed(Endpoint *endpoint, uint32_t index, pid_t *pid, uid_t *uid);

/* Before a manager ends: handles that it releases from now on count as held until it closes. */
void endpoint_keep_handles(Endpoint *endpoint);
