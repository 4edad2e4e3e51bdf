/* How the mesh ties peers' state machines to TLS, the transport and the loop. */
#pragma once

#include "base/log.h"
#include "bridge/mesh/mesh-listener.h"
#include "bridge/mesh/mesh.h"
#include "bridge/session/peer-machine.h"
#include "bridge/transport/transport.h"
#include "tls/tls.h"

enum {
    MAX_REFUSALS = 16,
    /* Unfinished incoming handshakes, besides one for each peer. A new one ends the oldest. */
    SPARE_HANDSHAKES = 64,
};

typedef enum ProbeResult {
    PROBE_FAILED,
    PROBE_PENDING,
    PROBE_ANSWERED,
    PROBE_NO_ADDRESS,
} ProbeResult;

/* A peer, with what it takes to reach it and what the status shows of it. */
typedef struct MeshPeer {
    Mesh *mesh;
    PeerMachine machine;
    const PeerConfig *config;
    LoopTask task;
    LoopTimer timer;

    Resolver resolver;
    Resolved resolved;
    size_t host_index; /* in `resolved`, modulo its count */
    size_t hosts_left; /* to try at once if this one refuses */
    List dials;        /* connections not yet authenticated, oldest first */

    Certificates *chain; /* that it showed last, or NULL */
    TlsRole role;        /* in which it did */

    time_t since;
    Fault fault;
    time_t fault_time;
    Fault logged;
    LogLimit log_limit;
    ProbeResult probe;
    uint64_t bytes_sent;
    uint64_t bytes_received;
    char name[];
} MeshPeer;

typedef struct TlsConnection {
    Mesh *mesh;
    MeshPeer *peer; /* of an incoming one: NULL until its certificate is admitted */
    bool dialled;
    char address[ADDRESS_TEXT_SIZE]; /* that was dialled */
    TcpHandler handler;
    TcpConnection *tcp;
    uint64_t started_at;
    uint64_t serial; /* 0 until TCP connects */
    bool was_heard;
    Tls tls;
    uint64_t flushed_at;
    unsigned close_flushes; /* in a row, each soon after the one before */

    List entry;      /* until it is authenticated: in the peer's dials or the mesh's handshakes */
    LoopTimer timer; /* likewise */
    Connection framed;
} TlsConnection;

/* Incoming connections that failed alike. */
typedef struct Refused {
    Fault fault;
    time_t time;
    time_t logged_time;
    uint64_t count;
    char host[NUMERIC_HOST_SIZE];
    char name[CONFIG_NAME_MAX + 1];
} Refused;

struct Mesh {
    Loop *loop;
    LocalNode node;
    const Config *config;
    Credentials credentials;
    Transport *transport;
    MeshListener *listener; /* NULL: the node has no address */
    MeshPeer **peers;       /* one for each of config->peers */
    size_t n_peers;

    List handshakes; /* incoming connections, oldest first */
    size_t n_handshakes;
    uint64_t n_connections;
    WireWriter frames; /* scratch, on their way into TLS */

    Refused refused[MAX_REFUSALS]; /* oldest first */
    size_t n_refused;
    uint64_t refused_connections;
    LogLimit log_limit;

    LoopTask *changed;
    LoopTask *probed;
    size_t n_probing;
};

/* mesh.c */
void mesh_note_refusal(Mesh *mesh, const char *host, const char *name, const Fault *fault);

/* mesh-peer.c */
void mesh_peer_set_callbacks(LocalNode *node);
MeshPeer *mesh_peer_new(Mesh *mesh, const PeerConfig *config);
/* Says goodbye with `reason`. */
void mesh_peer_free(MeshPeer *peer, const Fault *reason);
void mesh_peer_configure(MeshPeer *peer, const PeerConfig *config);
void mesh_peer_note_fault(MeshPeer *peer, const Fault *fault);
/* The connection is gone by now. */
void mesh_peer_dial_failed(MeshPeer *peer, const Fault *fault, bool had_connected);
void mesh_peer_start_probe(MeshPeer *peer);
void mesh_peer_end_probe(MeshPeer *peer);

/* tls-connection.c */
TransportAccept tls_connection_accept;
int tls_connection_dial(MeshPeer *peer, const char *host);
/* For one that is not authenticated. Tells nobody. */
void tls_connection_free(TlsConnection *connection);
/* Sends its frames, and frees the connection if it is closing or dead. */
void tls_connection_flush(TlsConnection *connection);
