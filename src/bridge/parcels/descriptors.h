/* Attaches descriptors to a parcel that goes to a peer, and copies files into it. */
#pragma once

#include "bridge/parcels/parcel.h"

/*
 * Attaches a duplicate of `fd` as a stream, or as a file that has yet to be copied, to a parcel
 * that is meant for `peer`. Gives NULL, or why the descriptor cannot cross.
 */
const char *descriptor_attach(Parcel *parcel, Peer *peer, int fd);

/*
 * Goes on with copying files into a parcel that has some unread. While any still are, `waiter` will
 * be resumed to call this again. Gives NULL, or why a file cannot cross.
 */
const char *descriptors_copy_files(Parcel *parcel, Waiter *waiter);
