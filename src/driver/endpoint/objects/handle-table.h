/*
 * Handles to other processes' objects. The counts are kept here; the broker hears only when one
 * falls to zero, and then gets back the grants that it had made.
 */
#pragma once

#include "driver/endpoint/objects/object-tables.h"

struct BinderRef {
    ObjectTables *tables;
    NodeId node;
    UT_hash_handle by_node;
    PeerProcess *owner; /* pinned */
    List in_peer;
    uint32_t handle;
    uint32_t flags; /* ObjectFlags */
    uint32_t strong;
    uint32_t weak;
    uint64_t grants;
    uint64_t strong_grants;
    Watch *death;
    Watch *freeze;
};

TABLE_DEFINE(ref_table, BinderRef, node, by_node)

static inline BinderRef *ref_find(const ObjectTables *tables, uint32_t handle) {
    return handle < tables->handles.capacity ? tables->handles.refs[handle] : NULL;
}

/* Takes one grant and raises the matching count. NULL: no memory, and the grant went back. */
BinderRef *ref_accept(ObjectTables *tables, const Object *object);
void ref_decline(ObjectTables *tables, const Object *object);

/* BC_ACQUIRE and BC_INCREFS. May wait. */
int ref_increment(ObjectTables *tables, uint32_t handle, bool strong);
/* BC_RELEASE and BC_DECREFS. An unknown handle or a count of zero is ignored. */
void ref_decrement(ObjectTables *tables, uint32_t handle, bool strong);

/* New ObjectFlags; a death among them is announced. */
void ref_update(BinderRef *ref, uint32_t flags);
void ref_free_all(ObjectTables *tables);
