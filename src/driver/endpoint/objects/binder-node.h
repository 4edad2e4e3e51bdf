/*
 * The process's own objects. A node is held by other processes, as the broker reports, and locally
 * by buffers and by notices that the program has not yet confirmed. The program is told of the
 * difference between that and what it knows, at the moment when it reads.
 */
#pragma once

#include "driver/endpoint/objects/object-tables.h"

struct BinderNode {
    ObjectTables *tables;
    binder_uintptr_t pointer;
    UT_hash_handle by_pointer;
    uint64_t serial;
    UT_hash_handle by_serial;
    binder_uintptr_t cookie;
    uint32_t flags; /* of the first flat_binder_object */
    bool retired;

    List held_by;
    uint32_t holders;
    uint32_t strong_holders;
    uint32_t naming_holders; /* those of them that have HOLDER_KEEPS_NAMES */
    bool is_kept;            /* the last such one has died; this holds it for a successor */
    uint32_t local_strong;
    uint32_t local_weak;
    uint32_t in_transit; /* messages that carry it and are still with the broker */
    bool gained_holder;  /* one of those made a new strong holder */
    bool told_strong;
    bool told_weak;
    bool strong_unconfirmed;
    bool weak_unconfirmed;
    Work work; /* once retired, its place in the Retirement */

    bool oneway_outstanding;
    List oneway_queue;

    uint64_t calls;
    uint64_t oneway_calls;
    uint32_t pending_calls;
};

enum {
    NODE_MAX_NOTICES = 2
};

TABLE_DEFINE(node_by_pointer, BinderNode, pointer, by_pointer)
TABLE_DEFINE(node_by_serial, BinderNode, serial, by_serial)

/* Finds or makes it; a new one goes at the next node_settle. -EINVAL: the cookie differs. */
int node_get(ObjectTables *tables, const struct flat_binder_object *object, BinderNode **result);
/* Queues what the program has to be told, or frees a node that is of no more use. */
void node_settle(BinderNode *node);
void node_free_all(ObjectTables *tables);

void node_hold(BinderNode *node, bool strong);
void node_release(BinderNode *node, bool strong);
/* Lets go of the hold that a call has on its target. */
void node_end_call(BinderNode *node);

/* Has the sending thread read of the new holder ahead of its BR_TRANSACTION_COMPLETE. */
void node_announce(BinderNode *node, Thread *thread, bool strong);
/* What to tell the program now. It may free the node. */
size_t node_take_notices(BinderNode *node, uint32_t commands[NODE_MAX_NOTICES]);
/* BC_INCREFS_DONE and BC_ACQUIRE_DONE. */
void node_confirm(ObjectTables *tables, const struct binder_ptr_cookie *which, bool strong);

/* The program hears no more of it. It stays until node_finish_retiring, since it can come home. */
void node_retire(BinderNode *node);
/* The broker knows: forgets its holders. It may free the node. */
void node_finish_retiring(BinderNode *node);

void node_set_holding(ObjectTables *tables, const HolderEvent *event);
/* The node with that serial if the broker has said that the peer may call it, else NULL. */
BinderNode *node_find_callable(ObjectTables *tables, const PeerProcess *peer, uint64_t serial);
/* As if the broker had reported that the peer, which the caller pins, has died. */
void node_forget_holder(PeerProcess *peer);
