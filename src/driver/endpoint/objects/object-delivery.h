/*
 * The objects of one message, as the broker translated them. They come ahead of the message, wait
 * under its ticket, and are held until its buffer is freed.
 */
#pragma once

#include "driver/endpoint/objects/object-tables.h"

typedef enum HoldKind {
    HOLD_NOTHING, /* memory ran out */
    HOLD_NODE,
    HOLD_HANDLE,
} HoldKind;

typedef struct Hold {
    HoldKind kind;
    bool strong;
    uint32_t handle; /* by number, since the program can delete a handle that a buffer holds */
    BinderNode *node;
} Hold;

struct Delivery {
    List entry;
    uint64_t ticket;
    size_t count;
    Hold holds[];
};

/* `objects` lie in the broker's ring. */
void delivery_accept(ObjectTables *tables, const Ticket *ticket, const Object *objects,
                     size_t count);
/* Takes it out of waiting, or gives NULL. */
Delivery *delivery_claim(PeerProcess *sender, uint64_t ticket);
/* Lets go of what it holds. NULL is fine. */
void delivery_free(ObjectTables *tables, Delivery *delivery);
void delivery_drop_all(ObjectTables *tables, PeerProcess *sender);

/* Frees the broker's own delivery, and leaves its counts standing. Gives its handle, or 0. */
uint32_t delivery_keep_counts(ObjectTables *tables, uint64_t ticket);
