/* What a new link, a lost link, a death or a freeze of another process does to this one. */
#pragma once

#include "driver/endpoint/endpoint-state.h"

void peer_take_link(Endpoint *endpoint, const LinkEvent *event);

/* Ends all calls in both directions. The caller pins the peer. */
void peer_disconnect(Endpoint *endpoint, PeerProcess *peer);

/* The caller pins the peer. */
void peer_update(Endpoint *endpoint, PeerProcess *peer, const PeerState *state);
