/* Another process: one whose nodes we hold, that holds ours, or that we have a link to. */
#pragma once

#include "base/table.h"
#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/peers/name-space.h"
#include "driver/link/messages.h"
#include "driver/link/object-counts.h"

typedef struct Holder Holder;
typedef struct PeerProcess PeerProcess;

/* All the other processes that an endpoint knows. */
typedef struct Peers {
    Waits *waits;
    BrokerClient *broker;
    ObjectCounts *counts;

    PeerProcess *table;
    Object manager; /* whom handle 0 last meant; proc 0 if not known */
    bool manager_keeps_names;
    uint32_t unread_fds; /* the sum of theirs */
    bool detects_spam;
    NameSpaces name_spaces;
} Peers;

/* Running totals for one direction of a link. They may wrap. */
typedef struct Flow {
    uint32_t oneway_bytes;
    uint32_t oneway_calls;
    uint32_t fds;
} Flow;

/* What its counters last said about our oneway calls. */
typedef struct Allowance {
    uint64_t valid_until;
    uint32_t sent; /* our `sent.oneway_bytes` then */
    uint32_t taken;
    uint64_t used;
} Allowance;

struct PeerProcess {
    Peers *peers;
    uint64_t id;
    UT_hash_handle by_id;
    uint32_t pins;

    /* From the broker alone. */
    uint32_t flags; /* PeerFlags */
    pid_t pid;
    uid_t uid;
    char *label;
    pid_t seen_pid; /* in the program's name space */

    /* See root-proof.h. */
    uint64_t uid_valid_until;
    uint64_t proved_until;  /* 0 once it has expired */
    uint64_t next_proof_at; /* of ours */

    Link link; /* pins the peer while open */
    uint64_t link_id;
    int link_error; /* why the last one could not be opened */
    Flow sent;
    Flow taken;
    Flow released;        /* of `taken`: freed, or for descriptors passed on to the program */
    uint64_t quick_until; /* it has just answered at once, so it is probably still watching */
    uint64_t last_reply_stamp;
    uint32_t last_reply_id;
    Allowance allowance;
    bool suspected_of_spam;
    uint32_t waste; /* records that came to nothing in that round of the inbox */
    uint64_t waste_round;
    size_t spilled_bytes;
    size_t unread_fds;

    List refs;
    Holder *holders;
    List deliveries;
    size_t delivery_weight;
    List calls;    /* ours that await its reply */
    List incoming; /* its calls that await ours */
};

TABLE_DEFINE(peer_table, PeerProcess, id, by_id)

/* Finds or makes it, pinned. NULL when memory runs out. */
PeerProcess *peer_get(Peers *peers, uint64_t id);
void peer_free(PeerProcess *peer);

static inline PeerProcess *peer_pin(PeerProcess *peer) {
    peer->pins++;
    return peer;
}

static inline void peer_unpin(PeerProcess *peer) {
    if (--peer->pins == 0)
        peer_free(peer);
}

/*
 * Waits, unless there is a link. `node` is one of its nodes. -EPIPE: it is dead. If it is behind
 * with taking links, a `may_wait` caller waits for that too, and any other gets -ENOSPC.
 */
int peer_connect(PeerProcess *peer, NodeId node, bool may_wait);

/* Takes over the socket, which is `fds[0]`, but not the two memfds. */
int peer_open_link(PeerProcess *peer, const LinkEvent *event, const int fds[3]);
/* For an open link of a peer that the caller pins; see peer_disconnect. */
void peer_close_link(PeerProcess *peer);

/* Sends a small record. If even that finds no room, the peer is not reading, and is cut off. */
void peer_send(PeerProcess *peer, MessageType type, const void *body, size_t size);
/* Tells the peer how much of what it sent we have taken and released. */
void peer_publish_flow(PeerProcess *peer);
/* The same for descriptors. The total comes first, so a sender may count too many but not too few.
 */
void peer_publish_fds(PeerProcess *peer);

/* Whether its user has more of our memory or descriptors tied up than one user may. */
bool peer_user_is_over_quota(const PeerProcess *peer);
/* Whether any user could be over that quota for descriptors. */
bool peer_fds_are_scarce(const Peers *peers);
void peer_publish_link_limit(Peers *peers);
