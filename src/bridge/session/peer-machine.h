/*
 * All that a node knows of one peer, as a state machine of bytes and time: which connection carries
 * the session, when to dial, when silence has lasted too long. It makes no system call.
 *
 * A connection is attached once TLS has proved who is at its other end. Either side may dial, so
 * there can be several. Both sides greet on each; then the leader, the side whose name sorts first,
 * chooses the newest and says which session it carries, and the other side agrees or refuses.
 *
 * The mesh feeds connections with connection_receive. After that, when woken and at
 * peer_machine_deadline, it calls
 *
 *     peer_machine_run(peer, now);
 *     for each connection:
 *         send connection_output until that gives nothing; if it is closing, connection_detach;
 *     if (peer_machine_take_dial(peer, now)) dial;
 */
#pragma once

#include "bridge/session/heartbeat.h"
#include "bridge/session/session-state.h"

enum {
    HANDSHAKE_SECONDS = 10,   /* for TLS, and again for the greeting */
    PEER_MAX_CONNECTIONS = 8, /* a further one closes the oldest that is not chosen */
    BUSY_HANDSHAKES = 4,      /* with so many unfinished, a follower puts off its dials */
};

typedef struct PeerMachine PeerMachine;
typedef struct LocalNode LocalNode;

typedef enum PeerState {
    PEER_DOWN,
    PEER_RECONNECTING, /* the session lives, but has no connection or a silent one */
    PEER_CONNECTED,
} PeerState;

/* One for all peers of a node. Its functions must not call back into a peer. */
struct LocalNode {
    const char *name;
    uint64_t incarnation;
    uint64_t beat_origin; /* see heartbeat_make */
    SessionHandler *handler;

    /* The peer wants to be run soon. */
    void (*wake)(LocalNode *node, PeerMachine *peer);
    void (*failed)(LocalNode *node, PeerMachine *peer, const Fault *fault);
    void (*changed)(LocalNode *node, PeerMachine *peer, PeerState before);

    Abilities abilities; /* the same for as long as the incarnation lasts */

    /* How busy the node is with handshakes. The mesh keeps the first. */
    size_t n_handshakes; /* TCP connections, dialled or accepted, that have yet to finish TLS */
    size_t n_recent_dials;
    uint64_t dials_counted_at;
    uint64_t attached_at; /* when one last succeeded */
};

typedef struct PeerSettings {
    uint64_t heartbeat;
    uint64_t timeout;
    bool has_address;
} PeerSettings;

typedef enum ConnectionState {
    CONNECTION_NEW,
    CONNECTION_GREETED,
    CONNECTION_OFFERED, /* the leader has chosen it, and waits for the answer */
    CONNECTION_OPEN,
    CONNECTION_CLOSING,
} ConnectionState;

typedef struct Connection {
    PeerMachine *peer;
    List entry;
    ConnectionState state;
    uint64_t serial;
    uint64_t attached_at;
    Buffer input;       /* the start of a frame */
    WireWriter control; /* greeting, offer and goodbye, not yet taken */
    Heartbeat heartbeat;
} Connection;

struct PeerMachine {
    LocalNode *node;
    const char *name;
    PeerSettings settings;
    bool leads; /* we do */
    PeerState state;

    List connections;
    Connection *chosen; /* offered or open */
    uint64_t incarnation;
    uint64_t incarnation_serial; /* of the connection that first showed it */
    uint64_t last_offer;

    Session session;
    uint64_t session_number; /* 0, or that of the session which is up or was offered */
    uint64_t heard_at;
    uint64_t acknowledged; /* the outbox's count when it last moved or was empty, and when */
    uint64_t acknowledged_at;

    uint64_t dial_at;
    uint64_t back_off;
    uint64_t put_off_since; /* 0 while no dial is put off */
    bool is_probed;         /* so the next dial must not be */

    uint64_t round_trip; /* 0: not measured */
    uint64_t n_connections;
};

/* `name` must outlive the peer. */
void peer_machine_init(PeerMachine *peer, LocalNode *node, const char *name, PeerSettings settings);
void peer_machine_configure(PeerMachine *peer, PeerSettings settings, uint64_t now);

/* Ends the session, and closes every connection with a goodbye. Each must then detach. */
void peer_machine_hang_up(PeerMachine *peer, const Fault *fault);

void peer_machine_run(PeerMachine *peer, uint64_t now);
uint64_t peer_machine_deadline(const PeerMachine *peer);

/* Whether to dial now. An earlier dial that has not connected by then is to be given up. */
bool peer_machine_take_dial(PeerMachine *peer, uint64_t now);
/* TCP has connected: no further dial is due for a while. */
void peer_machine_await_handshake(PeerMachine *peer, uint64_t now);
void peer_machine_dial_failed(PeerMachine *peer, const Fault *fault, uint64_t now);

/* Asks a connected peer for a heartbeat, and dials any other without waiting. */
void peer_machine_probe(PeerMachine *peer);
bool peer_machine_has_answered(const PeerMachine *peer);

/* `serial` grows with each TCP connection of this node, in the order that they were made. */
void connection_attach(Connection *connection, PeerMachine *peer, uint64_t serial, uint64_t now);
/* `fault` says why the connection broke. It is not looked at if the connection was closing. */
void connection_detach(Connection *connection, const Fault *fault, uint64_t now);

void connection_receive(Connection *connection, WireBytes bytes, uint64_t now);
/* Resets `out`, and fills it with the next frames. If `out` fails, the connection must go. */
void connection_output(Connection *connection, WireWriter *out, uint64_t now);
/* Closes so that another connection takes over. The session goes on. */
void connection_retire(Connection *connection);
/* Closes with a goodbye; if the connection carried the session, that ends too. */
void connection_refuse(Connection *connection, const Fault *fault);
