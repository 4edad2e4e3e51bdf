/*
 * The descriptors that come with a call or a reply. As on the kernel's driver, the program gets
 * them when it reads the message. Until then it does not know their numbers and might close them,
 * so they stay in its table only if the thread that fetched them reads them straight away.
 */
#pragma once

#include "driver/endpoint/calls/transaction.h"

/* Both take all the descriptors off the link's socket, even if some find no room. */
int incoming_fds_fetch(Transaction *transaction);
int incoming_fds_discard(PeerProcess *peer, size_t count);

void incoming_fds_hide(Transaction *transaction);

/* Before the endpoint's lock is given up. */
static inline void incoming_fds_hide_unread(Calls *calls) {
    Transaction *transaction;
    while (UNLIKELY(transaction = LIST_POP(&calls->exposed, Transaction, in_exposed)))
        incoming_fds_hide(transaction);
}

/* For an intercepted program, this comes first. False: its thread has gone on, so try later. */
bool incoming_fds_give(Transaction *transaction);
/* Gives them to the program, and writes their numbers into the buffer. False: it has no room. */
bool incoming_fds_install(Transaction *transaction);

/* Closes those that the program never got, and those that go with the buffer. */
void incoming_fds_free(Transaction *transaction);
