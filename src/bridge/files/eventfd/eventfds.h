/*
 * An eventfd that has crossed. The receiver gets an eventfd of its own host, and the bridges keep
 * the two counts equal: each tells the other by how much programs have raised or lowered its own.
 * A side that only writes therefore takes nothing away from those who read.
 */
#pragma once

#include "bridge/files/shared-fd.h"

bool eventfds_have_room(const Peer *peer, uid_t sender, size_t count);
/* Takes the descriptor, attaches it to that parcel, and gives its number. */
uint64_t eventfd_offer(Peer *peer, uint64_t parcel, int fd, uid_t sender, DescriptorFlags flags);
/* Reads the rest of ATTACH_EVENTFD. */
void eventfd_accept(Peer *peer, WireReader *fields, Arrival *arrival);
/* The parcel that brought it has left its receiver's queue, where no search could find it. */
void eventfd_note_delivery(Peer *peer, uint64_t number);

void eventfds_begin_session(Peer *peer);
void eventfds_end_session(Peer *peer);

MessageHandler eventfds_on_change;
MessageHandler eventfds_on_release;
MessageHandler eventfds_on_end;
