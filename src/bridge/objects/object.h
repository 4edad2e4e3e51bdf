/*
 * Objects, as this host knows them. An object's identity in the cluster is its home node, a number
 * and a random key, which only those who have the object can know. A host has one Object for each
 * identity: a handle of the bridge's if it is at home, else a proxy.
 *
 * An Object lives while something holds it: a local process (through the proxy), a peer (through a
 * grant), a name, or a call on its way. Death is final; the same identity may come again, and is
 * then a new Object.
 *
 * Dropping the last hold on an object frees nothing at once. The object is marked, and freed by the
 * next objects_review, so no function has an object vanish under it.
 */
#pragma once

#include "bridge/drivers/driver.h"
#include "bridge/objects/hand-over-ticket.h"
#include "bridge/shared/peer.h"

typedef struct Object Object;
typedef struct Objects Objects;

typedef struct Identity {
    uint64_t number; /* its serial at home */
    uint64_t key;    /* see export-revocation.h */
    char home[];     /* in lower case; empty for this node */
} Identity;

/* A peer's grant of an object to this node. All zeros is none. */
typedef struct Route {
    Peer *peer;
    Object *object;
    IndexEntry by_slot;
    uint64_t count; /* references received and not yet released */
    uint64_t strong_count;
    uint64_t oneway_sent; /* the cost of what has not been taken yet */
} Route;

/* See hand-over.h. All zeros is none. */
typedef struct Claim {
    size_t n_open; /* questions that the home has not answered */
    bool is_strong;
    bool is_met;
    bool is_denied;
    bool has_rivals;
    bool is_by_name_alone; /* only one name has led to it, so it is whatever has that name */
} Claim;

struct Object {
    Objects *objects;
    Identity *identity;
    char *label;          /* a name that it has had, for the log; may be NULL */
    IndexEntry by_serial; /* its number as a proxy, and the cookie of its death notice */
    bool is_local;
    bool is_dead;
    uint32_t map_size; /* of its owner, or 0 if that is not known */

    size_t holds[2]; /* weak and strong */
    List to_review;
    bool has_changed;
    List waiters; /* resumed after it has died, or the way to it has changed */
    List exports; /* waiters too, resumed at once: before its holders hear of its death, and after
 they have its new key, or it has been claimed */
    List grants;
    bool must_send_key; /* to its grants, in the next sweep; at home it is drawn then */

    /* At home: */
    IndexEntry by_handle;
    bool handle_is_strong;

    /* Elsewhere: */
    IndexEntry by_identity;
    bool was_lent;
    /* Counts, since a release that one thread has read may be handled after a later acquire. */
    unsigned proxy_holds[2];
    Route home;
    Route relay;
    Ticket ticket;
    List without_home; /* linked while `home` is none */
    Claim claim;
};

/* See export-revocation.h. */
typedef struct Revocation {
    bool is_due;         /* a peer has brought about something for a sweep to do */
    uint64_t not_before; /* a sweep visits every grant, so peers cannot have them in a row */
} Revocation;

struct Objects {
    Shared *shared;
    Index by_identity;
    Index by_serial;
    Index by_handle;
    uint64_t last_serial;
    List to_review;
    List without_home;
    List lingering; /* grants */
    Index branches; /* see grant-origins.c */
    Revocation revocation;
};

typedef struct PeerObjects {
    Objects *objects;
    Index grants; /* by our slot */
    Index routes; /* by the peer's slot */
    size_t n_claims;
} PeerObjects;

PeerObjects *peer_objects(const Peer *peer);
void objects_begin_session(Objects *objects, Peer *peer);

void objects_init(Objects *objects, Shared *shared);
/* Frees what is no longer held, and tells peers and the driver what is no longer needed. */
void objects_review(Objects *objects);
void objects_kill_all(Objects *objects);
/* A number for a proxy that stands for no object. */
uint64_t objects_next_serial(Objects *objects);

/* These give live objects only, or NULL. */
Object *object_find(const Objects *objects, const char *home, uint64_t number, uint64_t key);
Object *object_find_local(const Objects *objects, uint64_t number);
Object *object_find_proxy(const Objects *objects, uint64_t serial);
/*
 * What a binder in a buffer that is not yet freed stands for. NULL for a retired proxy, and for
 * the context manager, which must never be called with the bridge's authority.
 */
Object *object_from_flat(Objects *objects, const struct flat_binder_object *flat);
/* Makes what the very next send can carry. The object is alive. */
int object_to_flat(Object *object, bool strong, struct flat_binder_object *flat);

Object *object_new_remote(Objects *objects, const char *home, uint64_t number, uint64_t key);
/* The object is alive, and no other has that identity. */
void object_set_identity(Object *object, uint64_t number, uint64_t key);

/* Both do nothing with NULL. */
void object_hold(Object *object, bool strong);
void object_drop(Object *object, bool strong);

void object_kill(Object *object);
/* Has the object reviewed, and its waiters resumed. */
void object_touch(Object *object);
void object_set_label(Object *object, const char *name);

/* BR_INCREFS, BR_ACQUIRE, BR_RELEASE, BR_DECREFS or BR_DEAD_BINDER. */
void objects_on_notice(Objects *objects, const DriverReturn *notice);

/* A proxy from a look-up, which cannot be passed on until its home has answered the claim. */
static inline bool object_is_unclaimed(const Object *object) {
    return object->claim.n_open > 0 && object->home.strong_count == 0 &&
           object->relay.strong_count == 0 && object->claim.is_strong && !object->is_dead;
}

static inline uint32_t object_handle(const Object *object) {
    return (uint32_t)object->by_handle.number;
}

static inline uint64_t object_serial(const Object *object) {
    return object->by_serial.number;
}

static inline bool flat_is_strong(uint32_t type) {
    return type == BINDER_TYPE_BINDER || type == BINDER_TYPE_HANDLE;
}
