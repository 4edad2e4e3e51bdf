/* Two processes that the broker has given a link. It keeps none of the link's descriptors. */
#pragma once

#include "driver/broker/proc.h"

typedef struct LinkedPair LinkedPair;

struct PairEnd {
    uint64_t other_id;
    UT_hash_handle by_other;
    Proc *other;
    LinkedPair *pair;
};

struct LinkedPair {
    PairEnd ends[2]; /* the asker's, which pays, then the owner's */
    uint64_t link;
};

/* Only records the pair: it is not charged for, and has no link yet. NULL: no memory. */
LinkedPair *pair_add(Proc *asker, Proc *owner);

bool pair_exists(const Proc *proc, const Proc *other);

/*
 * Gives both a link, unless they have a newer one than `known_link`. The asker must hold `node`,
 * or it must be the manager's. -EAGAIN: one of them is behind with its hand-overs.
 */
int pair_connect(Proc *asker, NodeId node, uint64_t known_link);

void pair_free_all(Proc *proc);
