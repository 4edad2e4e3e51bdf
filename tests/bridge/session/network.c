/*
 * A connection is two ends, each with a queue of segments on their way to it. As with TCP, a dial
 * into a silence is lost, and bytes held up by one arrive well after it is over. As with TLS, the
 * dialler has its connection first, and the other end only when the dialler's first segment
 * arrives.
 */
#include "bridge/session/network.h"
#include "base/clock.h"
#include "bridge/session/peer-machine.h"
#include <string.h>

#define MAX_LATENCY (2 * NS_PER_MS)
#define SETTLE_STEP (50 * NS_PER_MS)
#define SETTLE_LIMIT (30 * NS_PER_SECOND)

typedef struct Segment {
    List entry;
    uint64_t at;
    size_t size; /* 0: the connection ends */
    uint8_t bytes[];
} Segment;

typedef enum EndState {
    END_CONNECTING,
    END_HANDSHAKING,
    END_ATTACHED,
    END_GONE,
} EndState;

typedef struct End {
    struct End *other;
    unsigned node;
    EndState state;
    uint64_t serial;
    Connection connection;
    List segments;
} End;

typedef struct TlsConnection {
    List entry;
    End ends[2];      /* the dialler's first */
    uint64_t next_at; /* of the dialler's next step towards having a connection */
    uint64_t stalled_until;
} TlsConnection;

typedef struct Neighbour {
    PeerMachine peer;
    bool woken;
} Neighbour;

typedef struct Node {
    LocalNode host;
    bool runs;
    uint64_t n_connections;
    Neighbour neighbours[NETWORK_MAX_NODES];
} Node;

typedef struct Route {
    bool forbidden;
    bool has_address;
    uint64_t silent_until;
} Route;

struct Network {
    uint64_t random;
    uint64_t now;
    unsigned n_nodes;
    Node nodes[NETWORK_MAX_NODES];
    Route routes[NETWORK_MAX_NODES][NETWORK_MAX_NODES];
    List connections;
    WireWriter frames;
};

static void *allocate(size_t size) {
    void *memory = calloc(1, size);
    if (!memory)
        abort();
    return memory;
}

const char *network_node_name(unsigned node) {
    static const char *const names[NETWORK_MAX_NODES] = {"n0", "n1", "n2", "n3", "n4"};
    return names[node];
}

uint64_t network_now(const Network *network) {
    return network->now;
}

uint64_t network_random(Network *network, uint64_t bound) {
    network->random = network->random * UINT64_C(6364136223846793005) + 1442695040888963407U;
    const uint64_t mixed = (network->random ^ network->random >> 32) * UINT64_C(0x9e3779b97f4a7c15);
    return (mixed ^ mixed >> 29) % bound;
}

Network *network_new(uint64_t seed, unsigned n_nodes) {
    Network *network = allocate(sizeof *network);
    network->random = seed;
    network->now = NS_PER_SECOND;
    network->n_nodes = n_nodes;
    list_init(&network->connections);
    for (unsigned a = 0; a < n_nodes; a++) {
        network->routes[a][a].forbidden = true;
        for (unsigned b = 0; b < a; b++) {
            const uint64_t who_dials = network_random(network, 4);
            network->routes[a][b].has_address = who_dials != 0;
            network->routes[b][a].has_address = who_dials != 1;
        }
    }
    return network;
}

void network_forbid(Network *network, unsigned a, unsigned b) {
    network->routes[a][b].forbidden = network->routes[b][a].forbidden = true;
}

/* NULL unless `node` runs and has `other` as a peer. */
static Neighbour *neighbour_of(Network *network, unsigned node, unsigned other) {
    return network->nodes[node].runs && !network->routes[node][other].forbidden
               ? &network->nodes[node].neighbours[other]
               : NULL;
}

static PeerMachine *peer_at(Network *network, const End *end) {
    return &network->nodes[end->node].neighbours[end->other->node].peer;
}

static void on_wake(UNUSED LocalNode *host, PeerMachine *peer) {
    CONTAINER_OF(peer, Neighbour, peer)->woken = true;
}

static void on_failed(UNUSED LocalNode *host, UNUSED PeerMachine *peer, UNUSED const Fault *fault) {
}

static void on_changed(UNUSED LocalNode *host, UNUSED PeerMachine *peer, UNUSED PeerState before) {
}

void network_start(Network *network, unsigned node, uint64_t incarnation, SessionHandler *handler) {
    Node *self = &network->nodes[node];
    *self = (Node){
        .host = {network_node_name(node), incarnation, network_random(network, NS_PER_SECOND),
                 handler, on_wake, on_failed, on_changed, ABILITIES_ALL},
        .runs = true,
    };
    for (unsigned other = 0; other < network->n_nodes; other++)
        peer_machine_init(&self->neighbours[other].peer, &self->host, network_node_name(other),
                          (PeerSettings){NETWORK_HEARTBEAT_MS * NS_PER_MS,
                                         NETWORK_TIMEOUT_MS * NS_PER_MS,
                                         network->routes[node][other].has_address});
}

static uint64_t after_latency(Network *network) {
    return network->now + 1 + network_random(network, MAX_LATENCY);
}

static void send_segment(Network *network, End *to, const uint8_t *bytes, size_t size) {
    if (to->state == END_GONE)
        return;
    Segment *segment = allocate(sizeof *segment + size);
    segment->at = after_latency(network);
    segment->size = size;
    if (size > 0)
        memcpy(segment->bytes, bytes, size);
    list_append(&to->segments, &segment->entry);
}

static void lose_segments(Network *network, End *end, bool all) {
    while (!list_is_empty(&end->segments) && (all || network_random(network, 4) != 0))
        free(LIST_POP(end->segments.previous->previous, Segment, entry));
}

static void close_end(Network *network, End *end, bool tells_other) {
    static const Fault lost = {.cause = CAUSE_CONNECTION_LOST};
    if (end->state == END_GONE)
        return;
    if (end->state == END_ATTACHED)
        connection_detach(&end->connection, &lost, network->now);
    end->state = END_GONE;
    lose_segments(network, end, true);
    if (end->other->state == END_CONNECTING)
        end->other->state = END_GONE;
    else if (tells_other)
        send_segment(network, end->other, NULL, 0);
}

static void flush_connections(Network *network, PeerMachine *peer) {
    Buffer *frames = &network->frames.buffer;
    LIST_FOR_EACH (end, &peer->connections, End, connection.entry) {
        while (connection_output(&end->connection, &network->frames, network->now),
               frames->size > 0) {
            const size_t first = 1 + network_random(network, 2 * frames->size);
            send_segment(network, end->other, frames->data, MIN(first, frames->size));
            if (first < frames->size)
                send_segment(network, end->other, frames->data + first, frames->size - first);
        }
        if (end->connection.state == CONNECTION_CLOSING)
            close_end(network, end, true);
    }
}

static bool joins(const TlsConnection *connection, unsigned a, unsigned b) {
    return (connection->ends[0].node == a && connection->ends[1].node == b) ||
           (connection->ends[0].node == b && connection->ends[1].node == a);
}

static void dial(Network *network, unsigned from, unsigned to) {
    LIST_FOR_EACH (old, &network->connections, TlsConnection, entry)
        if (joins(old, from, to) && old->ends[0].node == from &&
            old->ends[0].state == END_CONNECTING)
            close_end(network, &old->ends[0], false);
    TlsConnection *connection = allocate(sizeof *connection);
    for (size_t i = 0; i < 2; i++) {
        connection->ends[i] = (End){.other = &connection->ends[1 - i], .node = i ? to : from};
        list_init(&connection->ends[i].segments);
    }
    connection->next_at = after_latency(network);
    list_append(&network->connections, &connection->entry);
}

static void fail_dial(Network *network, End *dialler) {
    static const Fault refused = {.cause = CAUSE_UNREACHABLE};
    close_end(network, dialler, true);
    peer_machine_dial_failed(peer_at(network, dialler), &refused, network->now);
}

static void attach(Network *network, End *end) {
    end->state = END_ATTACHED;
    connection_attach(&end->connection, peer_at(network, end), end->serial, network->now);
}

static void advance_dial(Network *network, TlsConnection *connection) {
    End *dialler = &connection->ends[0];
    End *acceptor = dialler->other;
    connection->next_at = UINT64_MAX;
    if (dialler->state == END_CONNECTING &&
        network->now < network->routes[dialler->node][acceptor->node].silent_until)
        return;
    if (acceptor->state == END_GONE || !network->nodes[acceptor->node].runs) {
        fail_dial(network, dialler);
    } else if (dialler->state == END_HANDSHAKING) {
        attach(network, dialler);
    } else {
        for (End *end = dialler; end <= acceptor; end++) {
            end->state = END_HANDSHAKING;
            end->serial = ++network->nodes[end->node].n_connections;
        }
        connection->next_at = after_latency(network);
        peer_machine_await_handshake(peer_at(network, dialler), network->now);
    }
}

static void deliver(Network *network, TlsConnection *connection, End *end) {
    AUTO_FREE Segment *segment = LIST_POP(&end->segments, Segment, entry);
    if (segment->size == 0 && end == &connection->ends[0] && end->state != END_ATTACHED) {
        fail_dial(network, end);
    } else if (segment->size == 0) {
        close_end(network, end, false);
    } else {
        if (end->state == END_HANDSHAKING)
            attach(network, end);
        connection_receive(&end->connection, (WireBytes){segment->bytes, segment->size},
                           network->now);
    }
}

/* Does one thing that is due and returns the present, or returns when the next thing is. */
static uint64_t step_connection(Network *network, TlsConnection *connection) {
    if (connection->ends[0].state == END_GONE && connection->ends[1].state == END_GONE) {
        list_unlink(&connection->entry);
        free(connection);
        return UINT64_MAX;
    }
    uint64_t at = connection->ends[0].state < END_ATTACHED ? connection->next_at : UINT64_MAX;
    End *receiver = NULL;
    for (size_t i = 0; i < 2; i++) {
        const Segment *first = LIST_FIRST_OF(&connection->ends[i].segments, Segment, entry);
        if (first && first->at < at) {
            at = first->at;
            receiver = &connection->ends[i];
        }
    }
    at = MAX(at, connection->stalled_until);
    if (at > network->now)
        return at;
    if (receiver)
        deliver(network, connection, receiver);
    else
        advance_dial(network, connection);
    return network->now;
}

static uint64_t step_peer(Network *network, unsigned node, unsigned other) {
    Neighbour *neighbour = neighbour_of(network, node, other);
    if (!neighbour)
        return UINT64_MAX;
    const uint64_t deadline = peer_machine_deadline(&neighbour->peer);
    if (!neighbour->woken && deadline > network->now)
        return deadline;
    neighbour->woken = false;
    peer_machine_run(&neighbour->peer, network->now);
    flush_connections(network, &neighbour->peer);
    if (peer_machine_take_dial(&neighbour->peer, network->now))
        dial(network, node, other);
    return network->now;
}

void network_run(Network *network, uint64_t duration_ns) {
    const uint64_t end = network->now + duration_ns;
    for (uint64_t next = network->now; next <= end;) {
        network->now = next;
        next = UINT64_MAX;
        LIST_FOR_EACH (connection, &network->connections, TlsConnection, entry) {
            const uint64_t at = step_connection(network, connection);
            next = MIN(next, at);
        }
        for (unsigned pair = 0; pair < network->n_nodes * network->n_nodes; pair++) {
            const uint64_t at =
                step_peer(network, pair / network->n_nodes, pair % network->n_nodes);
            next = MIN(next, at);
        }
    }
    network->now = end;
}

void network_stop(Network *network, unsigned node, bool clean) {
    static const Fault stopped = {.cause = CAUSE_STOPPED};
    for (unsigned other = 0; other < network->n_nodes; other++) {
        Neighbour *neighbour = neighbour_of(network, node, other);
        if (neighbour)
            peer_machine_hang_up(&neighbour->peer, &stopped);
        if (neighbour && clean)
            flush_connections(network, &neighbour->peer);
    }
    /* A killed process has its connections reset, but a host that loses power says nothing. */
    const bool resets = clean || network_random(network, 2) == 0;
    LIST_FOR_EACH (connection, &network->connections, TlsConnection, entry)
        for (End *end = connection->ends; end < connection->ends + 2; end++)
            if (end->node == node && (end == connection->ends || end->state != END_CONNECTING))
                close_end(network, end, resets);
    network->nodes[node].runs = false;
}

void network_free(Network *network) {
    for (unsigned node = 0; node < network->n_nodes; node++)
        network_stop(network, node, false);
    for (TlsConnection *connection;
         (connection = LIST_POP(&network->connections, TlsConnection, entry));)
        free(connection);
    wire_writer_deinit(&network->frames);
    free(network);
}

void network_cut(Network *network, unsigned a, unsigned b) {
    LIST_FOR_EACH (connection, &network->connections, TlsConnection, entry) {
        if (!joins(connection, a, b) || connection->ends[0].state == END_CONNECTING)
            continue;
        for (End *end = connection->ends; end < connection->ends + 2; end++) {
            lose_segments(network, end, false);
            send_segment(network, end, NULL, 0);
        }
    }
}

void network_silence(Network *network, unsigned a, unsigned b, uint64_t duration_ns) {
    const uint64_t until = MAX(network->routes[a][b].silent_until, network->now + duration_ns);
    network->routes[a][b].silent_until = network->routes[b][a].silent_until = until;
    LIST_FOR_EACH (connection, &network->connections, TlsConnection, entry) {
        const uint64_t retried_at = until + network_random(network, duration_ns + 1);
        if (joins(connection, a, b) && connection->ends[0].state != END_CONNECTING)
            connection->stalled_until = MAX(connection->stalled_until, retried_at);
    }
}

static bool is_pair_settled(Network *network, unsigned node, unsigned other) {
    const Neighbour *here = neighbour_of(network, node, other);
    const Neighbour *there = neighbour_of(network, other, node);
    if (!here)
        return true;
    if (!there)
        return here->peer.state == PEER_DOWN;
    const End *end = here->peer.chosen ? CONTAINER_OF(here->peer.chosen, End, connection) : NULL;
    return here->peer.state == PEER_CONNECTED && end &&
           there->peer.chosen == &end->other->connection && list_is_empty(&end->segments) &&
           outbox_size(&here->peer.session.outbox) == 0 &&
           here->peer.session.failure.cause == CAUSE_NONE;
}

static bool is_settled(Network *network) {
    for (unsigned pair = 0; pair < network->n_nodes * network->n_nodes; pair++) {
        const unsigned node = pair / network->n_nodes;
        const unsigned other = pair % network->n_nodes;
        if (network->now < network->routes[node][other].silent_until ||
            !is_pair_settled(network, node, other))
            return false;
    }
    LIST_FOR_EACH (connection, &network->connections, TlsConnection, entry)
        if (network->now < connection->stalled_until)
            return false;
    return true;
}

bool network_settle(Network *network) {
    const uint64_t limit = network->now + SETTLE_LIMIT;
    do {
        /* An uneven step cannot keep meeting the same heartbeat on its way. */
        network_run(network, 1 + network_random(network, SETTLE_STEP));
        if (is_settled(network))
            return true;
    } while (network->now < limit);
    return false;
}
