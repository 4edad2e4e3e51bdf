/*
 * All that a node knows of one peer, as a state machine of bytes and time: which connection carries
 * the session, when to dial, when silence has lasted too long. It makes no system call.
 *
 * A line is a connection after TLS has proved who is at its other end. Either side may dial, so
 * there can be several. Both sides greet on each; then the leader, the side whose name sorts first,
 * chooses the newest and says which session it carries, and the other side agrees or refuses.
 *
 * The host feeds lines with line_receive. After that, when woken and at peer_deadline, it calls
 *
 *     peer_run(peer, now);
 *     for each line: send line_output until that gives nothing; if it is closing, line_detach;
 *     if (peer_take_dial(peer, now)) dial;
 */
#pragma once

#include "bridge/session/heartbeat.h"
#include "bridge/session/session-state.h"

enum {
    HANDSHAKE_SECONDS = 10, /* for TLS, and again for the greeting */
    PEER_MAX_LINES = 8,     /* a further one closes the oldest that is not chosen */
};

typedef struct Peer Peer;
typedef struct PeerHost PeerHost;

typedef enum PeerState {
    PEER_DOWN,
    PEER_RECONNECTING, /* the session lives, but has no connection or a silent one */
    PEER_CONNECTED,
} PeerState;

/* One for all peers of a node. Its functions must not call back into a peer. */
struct PeerHost {
    const char *name;
    uint64_t incarnation;
    uint64_t beat_origin; /* see heartbeat_make */
    SessionHandler *handler;

    /* The peer wants to be run soon. */
    void (*wake)(PeerHost *host, Peer *peer);
    void (*failed)(PeerHost *host, Peer *peer, const Fault *fault);
    void (*changed)(PeerHost *host, Peer *peer, PeerState before);
};

typedef struct PeerSettings {
    uint64_t heartbeat;
    uint64_t timeout;
    bool has_address;
} PeerSettings;

typedef enum LineState {
    LINE_NEW,
    LINE_GREETED,
    LINE_OFFERED, /* the leader has chosen it, and waits for the answer */
    LINE_OPEN,
    LINE_CLOSING,
} LineState;

typedef struct Line {
    Peer *peer;
    List entry;
    LineState state;
    uint64_t serial;
    uint64_t attached_at;
    Buffer input;       /* the start of a frame */
    WireWriter control; /* greeting, offer and goodbye, not yet taken */
    Heartbeat heartbeat;
} Line;

struct Peer {
    PeerHost *host;
    const char *name;
    PeerSettings settings;
    bool leads; /* we do */
    PeerState state;

    List lines;
    Line *chosen; /* offered or open */
    uint64_t incarnation;
    uint64_t incarnation_serial; /* of the line that first showed it */
    uint64_t last_offer;

    Session session;
    uint64_t session_number; /* 0, or that of the session which is up or was offered */
    uint64_t heard_at;
    uint64_t acknowledged; /* the outbox's count when it last moved or was empty, and when */
    uint64_t acknowledged_at;

    uint64_t dial_at;
    uint64_t back_off;

    uint64_t round_trip; /* 0: not measured */
    uint64_t n_connections;
};

/* `name` must outlive the peer. */
void peer_init(Peer *peer, PeerHost *host, const char *name, PeerSettings settings);
void peer_configure(Peer *peer, PeerSettings settings, uint64_t now);

/* Ends the session, and closes every line with a goodbye. The peer is done with once all detach. */
void peer_hang_up(Peer *peer, const Fault *fault);

void peer_run(Peer *peer, uint64_t now);
uint64_t peer_deadline(const Peer *peer);

/* Whether to dial now. An earlier dial that has not connected by then is to be given up. */
bool peer_take_dial(Peer *peer, uint64_t now);
/* TCP has connected: no further dial is due for a while. */
void peer_await_handshake(Peer *peer, uint64_t now);
void peer_dial_failed(Peer *peer, const Fault *fault, uint64_t now);

/* Asks a connected peer for a heartbeat, and dials any other without waiting. */
void peer_probe(Peer *peer);
bool peer_has_answered(const Peer *peer);

/* `serial` grows with each TCP connection of this node, in the order that they were made. */
void line_attach(Line *line, Peer *peer, uint64_t serial, uint64_t now);
/* `fault` says why the connection broke. It is not looked at if the line was closing. */
void line_detach(Line *line, const Fault *fault, uint64_t now);

void line_receive(Line *line, WireBytes bytes, uint64_t now);
/* Resets `out`, and fills it with the next frames. If `out` fails, the connection must go. */
void line_output(Line *line, WireWriter *out, uint64_t now);
/* Closes so that another connection takes over. The session goes on. */
void line_retire(Line *line);
/* Closes with a goodbye; if the line carried the session, that ends too. */
void line_refuse(Line *line, const Fault *fault);
