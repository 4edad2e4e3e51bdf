/*
 * A connection that has ended while its other end is open and has not read all. Descriptors in
 * flight there count against the broker's own limit, so its user stays charged until they are gone.
 */
#pragma once

#include "driver/broker/proc.h"

struct UnreadConnection {
    uint64_t id;
    UT_hash_handle by_id;
    User *user;
    int socket;
    uint64_t handovers;
};

/* Keeps a copy, and watches its socket. False: it cannot. */
bool unread_connection_add(Broker *broker, const UnreadConnection *connection);

/* Takes the socket of a process that is being freed, and its charges for the open and hand-overs.
 */
void unread_connection_take(Proc *proc);
/* For an event on the socket of the process that had this id. */
void unread_connection_review(Broker *broker, uint64_t id);
void unread_connection_free_all(Broker *broker);
