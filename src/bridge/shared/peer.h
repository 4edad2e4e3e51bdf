/* The bridge's side of one session. It is counted, and may be pointed at after the session ends. */
#pragma once

#include "bridge/session/session.h"
#include "bridge/shared/messages.h"
#include "bridge/shared/shared.h"
#include "bridge/util/limits.h"
#include "bridge/util/waiter.h"

enum {
    MAX_PEER_STATES = 16
};

/* What a peer has of the node's pools, in all contexts. Its ended sessions count too. */
typedef struct Quota {
    IndexEntry by_name;
    size_t n_sessions;
    size_t n_calls;
    size_t n_waiting_fds;
    size_t waiting_size;
    size_t stream_windows; /* beyond STREAM_WINDOW each */
    uint64_t copies_size;
    char name[];
} Quota;

typedef struct Peer {
    Shared *shared;
    size_t n_references;
    const char *name;         /* in lower case */
    Session *session;         /* NULL once it has ended */
    const PeerConfig *config; /* likewise */
    Abilities abilities;
    IndexEntry by_name;
    struct Peer *next_context; /* a ring of the session's peers, while it lasts */
    uint64_t last_number;      /* slots, calls, parcels and streams draw their numbers from it */
    List waiters;              /* for room in the session */

    Quota *quota;
    void *states[MAX_PEER_STATES]; /* see PeerKey */

    uint64_t n_calls_sent;
    uint64_t n_calls_received;
    uint64_t n_calls_failed;
} Peer;

/*
 * Each part of the bridge keeps its own state for a peer, of a type that no part below it knows.
 * It finds that state with a key of static storage, which starts as zeros.
 */
typedef struct PeerKey {
    size_t number; /* from 1, once it has been used */
} PeerKey;

/* Zeroed memory that is freed with the peer. A part asks for it when the session begins. */
NEVER_NULL void *peer_add_state(Peer *peer, PeerKey *key, size_t size);

static inline void *peer_state(const Peer *peer, const PeerKey *key) {
    return peer->states[key->number - 1];
}

/* `config` is the session's entry in the conf file. */
Peer *peer_new(Shared *shared, Session *session, const PeerConfig *config);
/* The same session, in another context. */
Peer *peer_new_in_context(Shared *shared, Peer *first);
/* From here on sending does nothing, and peer_find does not give it. */
void peer_end(Peer *peer);
Peer *peer_ref(Peer *peer);
void peer_unref(Peer *peer);

/* The peer of that lower-case name, if it has a session. */
Peer *peer_find(const Shared *shared, const char *name);
void name_to_lower_case(char *name);
/* Whether both are sessions, present or past, with one node. */
bool peer_is_same_node(const Peer *a, const Peer *b);

static inline uint64_t peer_next_number(Peer *peer) {
    return ++peer->last_number;
}

static inline bool peer_can(const Peer *peer, Ability ability) {
    return abilities_have(peer->abilities, ability);
}

static inline bool peer_is_congested(const Peer *peer) {
    return peer->session && session_is_congested(peer->session);
}

/* See session_window. */
static inline size_t peer_window(const Peer *peer) {
    return peer->session ? session_window(peer->session) : SESSION_MIN_WINDOW;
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
