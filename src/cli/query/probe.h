/* Calls many services at once, so that a stuck one costs a short wait and nothing else. */
#pragma once

#include "cli/query/node.h"

/*
 * Asks each element of `services` (see services.h) for its interface. One that answers gets the
 * member "interface" and "round_trip_ns", one that fails gets "error", a silent one neither. It
 * gives up once `timeout` has passed without any answer.
 */
void probe_services(Node *node, json_t *services, uint64_t timeout);
