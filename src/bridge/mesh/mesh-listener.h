/*
 * Where this node accepts its peers. The conf gives one address, which may be a host name.
 *
 * An address that this host does not have yet is tried again until it appears, and a name is looked
 * up again and again, so that the node follows it to a new address.
 */
#pragma once

#include "base/fault.h"
#include "bridge/transport/transport.h"
#include <jansson.h>

typedef struct MeshListener MeshListener;

/*
 * Waits for the first look-up. Fails, with `fault` filled in, if the port is taken or not allowed.
 * An address that is not there is a failure only if `may_wait` is false.
 */
int mesh_listener_new(MeshListener **listener, Loop *loop, Transport *transport,
                      const Address *address, bool may_wait, Fault *fault);
void mesh_listener_free(MeshListener *listener);

/* These take NULL for a node that is to listen nowhere. */
bool mesh_listener_is_listening(const MeshListener *listener);
/* The members "listening", which is a list of addresses, and "listen_error". */
json_t *mesh_listener_report(const MeshListener *listener);
