/* How much each service has been asked. */
#pragma once

#include "cli/query/node.h"

/*
 * Gives each element of `services` (see services.h) that can be measured the members "calls",
 * "oneway_calls" and "pending". A remote service counts the calls made from this host, and a lazy
 * one is not measured there. The kernel's driver counts by process, and oneway calls among the
 * rest, so there "oneway_calls" is absent. Returns a status, with its reason in error_message, if
 * the driver will not tell.
 */
int load_measure(const Node *node, json_t *services);
