/* The upper half of the bridge: names, objects, calls and streams, on top of sessions. */
#pragma once

#include "bridge/loop/loop.h"
#include "bridge/session/session.h"
#include "config/handoff.h"
#include <jansson.h>

typedef struct Bridge Bridge;

/*
 * Opens the driver, on the thread that will run the loop. On failure it has logged why. A later
 * fatal error ends the loop with a negative errno.
 */
int bridge_new(Bridge **result, Loop *loop, const HandoffFacts *facts, const Config *config);

/* All sessions must be down. A negative result means that something was made and not freed. */
int bridge_free(Bridge *bridge);

SessionHandler *bridge_handler(Bridge *bridge);

/* A Config must last until the next reload returns. Removed peers' sessions are down already. */
void bridge_reload(Bridge *bridge, const Config *config);

/* Adds counts to `status` and to each element of its "peers". */
void bridge_report(Bridge *bridge, json_t *status, uid_t asker);
/* Appends why the asker's latest call of that code has failed. False: it has not, or not here. */
bool bridge_explain_failure(Bridge *bridge, pid_t pid, uid_t uid, uint32_t code, Buffer *text);
