#include "bridge/objects/grant-origins.h"

enum {
    /* Further origins are not recorded, which can only make a grant end sooner. */
    MAX_ORIGINS = 64
};

/* A branch of a ticket that has been claimed with. It is in the index until it is withdrawn. */
typedef struct Branch {
    size_t n_references;
    Objects *objects;
    IndexEntry by_name;
    uint64_t name[2]; /* the stem and the branch */
    bool is_withdrawn;
} Branch;

struct Origin {
    size_t n_references;
    Peer *peer;     /* that the name was exported to, or that has handed the object on */
    Origin *before; /* for a hand-over: how that peer had it, or NULL if it was passed in a call */
    Branch *branch; /* set for a hand-over */
    char name[];
};

static Branch *branch_find(const Objects *objects, const uint64_t name[2]) {
    IndexEntry *entry = index_find_bytes(&objects->branches, name, 2 * sizeof name[0]);
    return INDEX_OWNER(entry, Branch, by_name);
}

static Branch *branch_get(Objects *objects, const Ticket *ticket) {
    const uint64_t name[2] = {ticket->stem, ticket->branch};
    Branch *branch = branch_find(objects, name);
    if (!branch) {
        branch = memory_zeroed(sizeof *branch);
        branch->objects = objects;
        memcpy(branch->name, name, sizeof name);
        index_add_bytes(&objects->branches, &branch->by_name, branch->name, sizeof name);
    }
    branch->n_references++;
    return branch;
}

static void branch_unref(Branch *branch) {
    if (!branch || --branch->n_references > 0)
        return;
    if (!branch->is_withdrawn)
        index_remove(&branch->objects->branches, &branch->by_name);
    free(branch);
}

void origins_withdraw_branch(Objects *objects, uint64_t stem, uint64_t number) {
    Branch *branch = branch_find(objects, (const uint64_t[]){stem, number});
    if (!branch)
        return;
    index_remove(&objects->branches, &branch->by_name);
    branch->is_withdrawn = true;
}

static Origin *origin_new(Peer *peer, const char *name) {
    const size_t size = strlen(name) + 1;
    Origin *origin = memory_zeroed(sizeof *origin + size);
    origin->n_references = 1;
    origin->peer = peer_ref(peer);
    memcpy(origin->name, name, size);
    return origin;
}

static Origin *origin_ref(Origin *origin) {
    if (origin)
        origin->n_references++;
    return origin;
}

static void origin_unref(Origin *origin) {
    while (origin && --origin->n_references == 0) {
        Origin *before = origin->before;
        branch_unref(origin->branch);
        peer_unref(origin->peer);
        free(origin);
        origin = before;
    }
}

static bool origin_equals(const Origin *a, const Origin *b) {
    for (; a != b; a = a->before, b = b->before)
        if (!a || !b || a->branch != b->branch || strcmp(a->name, b->name) != 0 ||
            !peer_is_same_node(a->peer, b->peer))
            return false;
    return true;
}

static bool origin_is_allowed(const Origin *origin, const Config *config) {
    for (; origin; origin = origin->before) {
        const PeerConfig *peer = config_find_peer(config, origin->peer->name);
        if (!peer || (origin->branch ? origin->branch->is_withdrawn
                                     : !config_matches(&peer->exports, origin->peer->shared->domain,
                                                       origin->name)))
            return false;
    }
    return true;
}

/* Takes over the reference. */
static void add(Origins *origins, Origin *origin) {
    bool is_wanted = origins->count < MAX_ORIGINS;
    for (size_t i = 0; i < origins->count && is_wanted; i++)
        is_wanted = !origin_equals(origins->items[i], origin);
    if (!is_wanted) {
        origin_unref(origin);
        return;
    }
    origins->items = memory_resize(origins->items, (origins->count + 1) * sizeof(Origin *));
    origins->items[origins->count++] = origin;
}

void origins_deinit(Origins *origins) {
    for (size_t i = 0; i < origins->count; i++)
        origin_unref(origins->items[i]);
    free(origins->items);
    *origins = (Origins){0};
}

void origins_add_name(Origins *origins, Peer *peer, const char *name) {
    add(origins, origin_new(peer, name));
}

void origins_add_all(Origins *origins, const Origins *others) {
    for (size_t i = 0; i < others->count && origins != others; i++)
        add(origins, origin_ref(others->items[i]));
}

/* An object may go round for ever. Its way is cut back to where the giver first had it. */
static Origin *without_detour(Origin *way, const Peer *giver) {
    for (const Origin *step = way; step; step = step->before)
        if (step->branch && peer_is_same_node(step->peer, giver))
            return step->before;
    return way;
}

static void add_hand_over(Origins *origins, Origin *before, Peer *giver, const Ticket *shown) {
    Origin *origin = origin_new(giver, "");
    origin->before = origin_ref(without_detour(before, giver));
    origin->branch = branch_get(peer_objects(giver)->objects, shown);
    add(origins, origin);
}

void origins_add_hand_over(Origins *origins, const Origins *givers_origins, Peer *giver,
                           const Ticket *shown) {
    if (givers_origins->count == 0)
        add_hand_over(origins, NULL, giver, shown);
    for (size_t i = 0; i < givers_origins->count; i++)
        add_hand_over(origins, givers_origins->items[i], giver, shown);
}

bool origins_are_all_hand_overs(const Origins *origins) {
    for (size_t i = 0; i < origins->count; i++)
        if (!origins->items[i]->branch)
            return false;
    return true;
}

bool origins_prune(Origins *origins, const Config *config) {
    const size_t before = origins->count;
    origins->count = 0;
    for (size_t i = 0; i < before; i++) {
        if (origin_is_allowed(origins->items[i], config))
            origins->items[origins->count++] = origins->items[i];
        else
            origin_unref(origins->items[i]);
    }
    return before == 0 || origins->count > 0;
}
