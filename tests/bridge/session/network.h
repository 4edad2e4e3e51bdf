/*
 * A seeded, simulated network of real sessions, with simulated time. Every two nodes are peers
 * unless network_forbid says otherwise. The same seed and the same calls give the same run.
 */
#pragma once

#include "bridge/session/session.h"

enum {
    NETWORK_MAX_NODES = 5,
    NETWORK_HEARTBEAT_MS = 100,
    NETWORK_TIMEOUT_MS = 1000,
};

typedef struct Network Network;

/* Nodes start out stopped. Aborts when memory runs out. */
Network *network_new(uint64_t seed, unsigned n_nodes);
/* Kills the nodes that still run. */
void network_free(Network *network);

/* "n0", "n1" and so on. */
const char *network_node_name(unsigned node);
uint64_t network_now(const Network *network);
/* Below `bound`, from the network's own seeded sequence. */
uint64_t network_random(Network *network, uint64_t bound);

/* Before either of the two starts: they are not each other's peers. */
void network_forbid(Network *network, unsigned a, unsigned b);

/* `incarnation` must be new, and not 0. */
void network_start(Network *network, unsigned node, uint64_t incarnation, SessionHandler *handler);
/* The handler gets `down` for each session before this returns. Only a clean stop says goodbye. */
void network_stop(Network *network, unsigned node, bool clean);

/* Resets the connections between two nodes, losing part of what is on its way. */
void network_cut(Network *network, unsigned a, unsigned b);
/* Nothing passes between two nodes for so long. */
void network_silence(Network *network, unsigned a, unsigned b, uint64_t duration_ns);

/* Lets time pass: bytes arrive late and in pieces, dials cross, timers fire, handlers run. */
void network_run(Network *network, uint64_t duration_ns);
/* Runs until silences are over, running peers are connected and all is acknowledged, or fails. */
bool network_settle(Network *network);
