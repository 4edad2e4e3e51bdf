/*
 * Joining a broker: at the open, and again whenever one takes the place of a broker that has gone.
 *
 * In between, the background thread sleeps until something appears in the runtime folder. It then
 * says nothing to a socket unless the same user listens there as at the open.
 */
#pragma once

#include "base/clock.h"
#include "driver/endpoint/endpoint.h"

typedef struct Membership {
    char *runtime_dir; /* absolute */
    ContextId context;
    bool is_final;   /* the endpoint ends with its broker */
    bool is_refused; /* a later broker has been told of CONTEXT_ENDED */
    uint64_t key;    /* see broker/recovery.h */
    uint32_t rejoins;

    /* What the first broker was trusted for. */
    uid_t listener_uid;
    dev_t folder_device;
    ino_t folder_inode;

    /* While there is no broker. */
    int watch_fd; /* inotify, on the runtime folder; or -1 */
    int socket;   /* on which a Welcome is due; or -1 */
    ClockReading clock_at_greeting;
    uint64_t retry_at;
    uint64_t pause;
} Membership;

void membership_init(Membership *membership, bool is_final);

/* These are for a thread in the endpoint's table. The first waits for the broker. */
int membership_join(Endpoint *endpoint, const char *runtime_dir, ContextId context);
void membership_close_fds(Membership *membership);
/* For the background thread, each time it wakes. Never waits; returns when it is next due. */
uint64_t membership_rejoin(Endpoint *endpoint, uint64_t now);

/* The broker has gone, and every other process has been reported dead. */
void membership_lose_broker(Endpoint *endpoint);
