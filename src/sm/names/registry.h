/*
 * The names. An Entry is a name; an Offer is one node's service of that name. An entry's offers are
 * kept in order of rank, this node's first, so a look-up is one hash probe and fail-over is just
 * the removal of the first. An entry without offers lasts while callbacks wait on it.
 */
#pragma once

#include "config/config.h"
#include "sm/callers/quota.h"
#include "sm/journal/journal.h"
#include "sm/names/ref.h"

typedef struct Node {
    char name[NODE_NAME_SIZE];
    char key[NODE_NAME_SIZE]; /* in lower case */
    size_t rank;              /* 0 for this node, then the peers in file order */
    size_t n_offers;
    UT_hash_handle hh;
} Node;

typedef struct Entry {
    List offers;
    List notifications;
    List client_callbacks;
    List age_link; /* in Registry.newest_first while it has offers */
    UT_hash_handle hh;
    char name[];
} Entry;

typedef struct OfferKey {
    Entry *entry;
    Node *node;
} OfferKey;

typedef struct Offer {
    OfferKey key;
    List link;
    JournalSlot slot;
    Hold hold; /* empty for `manager`, and for an import that has no loan */
    Stability level;
    uint32_t priority;
    bool allow_isolated;
    bool promised;   /* handed to a client whom the driver's count may not show yet */
    bool is_on_loan; /* an import whose binder the bridge gives only when asked: see loan.h */
    bool is_asked;
    User *owner; /* NULL for `manager` and for imports */
    pid_t pid;
    UT_hash_handle hh;
} Offer;

typedef struct Registry {
    Entry *entries;
    Offer *offers;
    Node *peers;
    Node self;
    List newest_first;
    uint64_t generation; /* changes whenever a list of the names would */
    Buffer sorted;       /* of Entry *, as of sorted_generation */
    uint64_t sorted_generation;
} Registry;

/* NAME or NAME@NODE, taken apart. */
typedef struct Target {
    char name[SERVICE_NAME_SIZE];
    char node[NODE_NAME_SIZE]; /* empty: whichever is chosen */
} Target;

/* False if no service can have that name. */
bool target_parse(Target *target, const char *text);

void registry_init(Registry *registry, const char *node_name);
/* Every offer and callback must have gone. */
void registry_deinit(Registry *registry);

Entry *registry_find(const Registry *registry, const char *name);
/* NULL: no memory. Follow it with registry_collect if nothing is then attached. */
Entry *registry_ensure(Registry *registry, const char *name);
/* Frees the entry if nothing is attached to it. */
void registry_collect(Registry *registry, Entry *entry);

/* Peers rank as in the conf file, from 1. */
size_t rank_of_peer(const Config *config, const char *name);
/* NULL for a node that is not this one and offers nothing. */
const Node *registry_find_node(const Registry *registry, const char *name);
/* An empty `node` means the chosen offer. */
Offer *registry_find_offer(const Registry *registry, const char *name, const char *node);

/* A blank offer, for a name that the node does not offer yet. NULL: no memory. */
Offer *registry_insert(Registry *registry, const Config *config, const char *name,
                       const char *node);
/* Leaves the entry, for registry_collect. */
void registry_remove(Registry *registry, Offer *offer);

/* Ranks the nodes anew. Each entry then needs entry_sort. */
void registry_rank(Registry *registry, const Config *config);
void entry_sort(Entry *entry);

/* The entries that have offers, in bytewise order, until the next change. 0 or -ENOMEM. */
int registry_sort(Registry *registry, Entry *const **entries, size_t *count);

static inline Offer *entry_chosen(const Entry *entry) {
    return LIST_FIRST_OF(&entry->offers, Offer, link);
}

static inline bool offer_is_local(const Offer *offer) {
    return offer->key.node->rank == 0;
}

static inline bool offer_lacks_binder(const Offer *offer) {
    return offer->is_on_loan && !offer->hold.ref;
}

static inline Offer *entry_local(const Entry *entry) {
    Offer *offer = entry_chosen(entry);
    return offer && offer_is_local(offer) ? offer : NULL;
}

static inline bool offer_is_chosen(const Offer *offer) {
    return entry_chosen(offer->key.entry) == offer;
}
