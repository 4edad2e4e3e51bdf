/* How the mesh ties peers' state machines to TLS, the transport and the loop. */
#pragma once

#include "base/log.h"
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
typedef struct Remote {
    Mesh *mesh;
    Peer peer;
    const PeerConfig *config;
    LoopTask task;
    LoopTimer timer;

    Resolver resolver;
    Resolved resolved;
    size_t host_index; /* in `resolved`, modulo its count */
    size_t hosts_left; /* to try at once if this one refuses */
    List dials;        /* connections before they have a line, oldest first */

    time_t since;
    Fault fault;
    time_t fault_time;
    Fault logged;
    LogLimit log_limit;
    ProbeResult probe;
    uint64_t bytes_sent;
    uint64_t bytes_received;
    char name[];
} Remote;

typedef struct Connection {
    Mesh *mesh;
    Remote *remote; /* of an incoming one: NULL until its certificate is admitted */
    bool dialled;
    char address[ADDRESS_TEXT_SIZE]; /* that was dialled */
    PipeOwner owner;
    Pipe *pipe;
    uint64_t started_at;
    uint64_t serial; /* 0 until TCP connects */
    bool was_heard;
    Tls tls;

    List entry;      /* until it has a line: in the remote's dials or the mesh's handshakes */
    LoopTimer timer; /* likewise */
    Line line;
} Connection;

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
    PeerHost host;
    const Config *config;
    Credentials credentials;
    Transport *transport;
    Listener *listener;
    Remote **remotes; /* one for each of config->peers */
    size_t n_remotes;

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

/* remote.c */
void remote_fill_host(PeerHost *host);
Remote *remote_new(Mesh *mesh, const PeerConfig *config);
/* Says goodbye with `reason`. */
void remote_free(Remote *remote, const Fault *reason);
void remote_configure(Remote *remote, const PeerConfig *config);
void remote_note_fault(Remote *remote, const Fault *fault);
/* The connection is gone by now. */
void remote_dial_failed(Remote *remote, const Fault *fault, bool had_connected);
void remote_start_probe(Remote *remote);
void remote_end_probe(Remote *remote);

/* connection.c */
TransportAccept connection_accept;
int connection_dial(Remote *remote, const char *host);
/* For one that has no line. Tells nobody. */
void connection_free(Connection *connection);
/* Sends what its line has, and frees the connection if the line is closing or the pipe is dead. */
void connection_flush(Connection *connection);
