/* The bridge's side of one session. It is counted, and may be pointed at after the session ends. */
#pragma once

#include "bridge/session/session.h"
#include "bridge/shared/messages.h"
#include "bridge/util/index.h"
#include "bridge/util/limits.h"
#include "bridge/util/memory.h"
#include "bridge/util/waiter.h"
#include "config/config.h"

typedef struct Core Core;

/* What a peer has of the node's pools. What its ended sessions still hold counts too. */
typedef struct Quota {
    IndexEntry by_name;
    size_t n_sessions;
    size_t n_calls;
    size_t n_waiting_fds;
    size_t waiting_size;
    char name[];
} Quota;

typedef struct Peer {
    Core *core;
    size_t n_references;
    const char *name;         /* in lower case */
    Session *session;         /* NULL once it has ended */
    const PeerConfig *config; /* likewise */
    IndexEntry by_name;
    uint64_t last_number; /* slots, calls, parcels and streams draw their numbers from it */
    List waiters;         /* for room in the session */

    Index grants; /* by our slot */
    Index routes; /* by the peer's slot */
    Index staged; /* by parcel number */
    size_t n_staged;
    Index streams;
    Index stream_quotas;
    Index offers; /* by name */

    Index calls_out; /* by our number */
    size_t n_calls_in;
    size_t n_claims;
    Quota *quota;

    uint64_t oneway_sent; /* the cost of what the peer has not taken yet */
    uint64_t oneway_held; /* the cost of what it sent and we have not reported taken */
    Index acks;           /* by slot */
    List unacknowledged;

    uint64_t n_calls_sent;
    uint64_t n_calls_received;
    uint64_t n_calls_failed;
} Peer;

/* `config` is the session's entry in the conf file. */
Peer *peer_new(Core *core, Session *session, const PeerConfig *config);
/* From here on sending does nothing, and peer_find does not give it. */
void peer_end(Peer *peer);
Peer *peer_ref(Peer *peer);
void peer_unref(Peer *peer);

/* The peer of that lower-case name, if it has a session. */
Peer *peer_find(const Core *core, const char *name);
void name_to_lower_case(char *name);
/* Whether both are sessions, present or past, with one node. */
bool peer_is_same_node(const Peer *a, const Peer *b);

static inline uint64_t peer_next_number(Peer *peer) {
    return ++peer->last_number;
}

static inline bool peer_is_congested(const Peer *peer) {
    return peer->session && session_is_congested(peer->session);
}

/* Starts a message that has so many fields after its type. One is written at a time. */
WireWriter *peer_begin(Peer *peer, MessageType type, size_t n_fields);
void peer_send_on(Peer *peer, uint64_t channel, WireBytes tail);
void peer_send_control(Peer *peer);

/* A control message whose fields are all unsigned numbers. */
void peer_send_numbers(Peer *peer, MessageType type, const uint64_t *numbers, size_t count);
#define PEER_SEND_NUMBERS(peer, type, ...)                                                         \
    peer_send_numbers(peer, type, (const uint64_t[]){__VA_ARGS__},                                 \
                      sizeof((const uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t))

/*
 * Reads one message's fields and acts on them. It acts only if they were all there, and reports a
 * breach of the protocol with wire_fail.
 */
typedef void MessageHandler(Peer *peer, WireReader *fields);
