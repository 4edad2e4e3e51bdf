/*
 * Nodes, and who holds them. The broker knows a node only while somebody other than its owner
 * holds it, or it is a context manager.
 *
 * Each handle delivered is one grant, and a holder gives grants back by number. A release that
 * crosses a new grant therefore leaves that grant standing.
 */
#pragma once

#include "driver/broker/context.h"
#include "driver/broker/proc.h"

struct BrokerNode {
    NodeId id;
    UT_hash_handle by_id;
    Proc *owner; /* NULL once dead */
    List in_owner;
    uint32_t flags; /* ObjectFlags that are the same for every holder */
    List refs;
    uint32_t strong_holders;
};

struct BrokerRef {
    NodeId id;
    UT_hash_handle by_id;
    BrokerNode *node;
    List in_node;
    Proc *holder;
    Granter *granter;
    uint64_t grants;
    uint64_t strong_grants;
};

TABLE_DEFINE(node_table, BrokerNode, id, by_id)
TABLE_DEFINE(ref_table, BrokerRef, id, by_id)

/* These return 0 or a negative errno, and change nothing on failure. */

/* Grants `objects` to the receiver, which learns of them under the sender's ticket. */
int node_translate(Proc *sender, Proc *receiver, uint64_t ticket, Object *objects, size_t count);
int node_acquire_manager(Proc *holder, bool strong, uint64_t ticket);
/* Grants the node, which is made anew if nobody holds it; `flags` are then its ObjectFlags. */
int node_recover(Proc *holder, Proc *owner, uint64_t serial, uint32_t flags, uint64_t ticket);
int node_release(Proc *holder, NodeId id, uint64_t grants, uint64_t strong_grants);

int node_set_manager(Proc *proc, uint64_t serial, uint32_t flags);

int node_refuse_oneway(Proc *owner, uint64_t serial, bool refuse);

/* Each holder hears of them in one event, so that even a stopped one has room for a great many. */
void node_retire(Proc *owner, const uint64_t *serials, size_t count);

/* NULL as soon as its owner has exited, though the node lasts until the owner's socket closes. */
const BrokerNode *node_running_manager(const ContextManager *manager);
/* If that process is the manager, this starts the time in which its successor may come. */
void node_reserve_manager(const Proc *ending);
/* Whether the manager, or the one that has just ended, is one that the node replaces. */
bool node_manager_has_successor(const ContextManager *manager);

/* Drops all that a dead process holds, and leaves its nodes dead. */
void node_free_all(Proc *proc);
