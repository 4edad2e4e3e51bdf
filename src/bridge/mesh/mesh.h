/* The lower half of the bridge: keeps a session with each peer in the conf file. */
#pragma once

#include "base/fault.h"
#include "bridge/loop/loop.h"
#include "bridge/session/session.h"
#include "config/handoff.h"
#include <jansson.h>

typedef struct Mesh Mesh;

/* Whether the certificates in `settings` would work now. Opens nothing. */
bool mesh_check(const Settings *settings, Fault *fault);

int mesh_new(Mesh **mesh, Loop *loop, SessionHandler *handler);
/* Says goodbye to each peer; the handler sees each session go down. */
void mesh_free(Mesh *mesh);

/*
 * Applies certificates, listening address and peers: all of them, or none and says why. The Config
 * must last until the next call that succeeds. Sessions come up only from the loop.
 */
int mesh_configure(Mesh *mesh, const Settings *settings, Fault *fault);

/* These tasks are scheduled when a peer's state changes, and when a probe has its last result. */
void mesh_observe(Mesh *mesh, LoopTask *changed, LoopTask *probed);

/* Tries each peer for real. Ending the probe fails those that have not answered. */
void mesh_start_probe(Mesh *mesh);
void mesh_end_probe(Mesh *mesh);

/* The status that docs/protocol.md describes, or NULL when memory runs out. */
json_t *mesh_report(const Mesh *mesh, bool with_probe);
