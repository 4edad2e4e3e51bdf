/*
 * The sender's view of a receiver's oneway allowance, which is half of its map. It is exact for
 * what we have sent ourselves. Others' calls count once the receiver has taken them off their
 * links.
 */
#pragma once

#include "driver/endpoint/peers/peer-process.h"

bool allowance_has_room(PeerProcess *peer, uint32_t charge, uint32_t map_size, uint64_t now);
/*
 * Likewise for descriptors. Unread ones may take half of what the receiver's links leave it. The
 * other half is for senders that decide at the same moment, and for the program's own files.
 */
bool allowance_has_room_for_fds(const PeerProcess *peer, uint32_t count);
/* Counts a call that has been sent. True if it is the one that makes us suspect of spam. */
bool allowance_spend(PeerProcess *peer, uint32_t charge);
/* At least the bytes that we have sent and that still wait on the link. */
uint32_t allowance_untaken(const PeerProcess *peer);
