/*
 * Finds out whether any program still holds an eventfd. The bridge must keep the very same open
 * file as its holders, so no close or hang-up tells it. It looks through /proc instead.
 */
#pragma once

#include "bridge/blocking/file-worker.h"

typedef struct EventfdState {
    uint64_t id; /* unique on this host while the eventfd exists */
    uint64_t count;
    bool is_semaphore; /* Linux tells this from 6.5 on */
} EventfdState;

/* Of a descriptor of this process. */
bool eventfd_read_state(int fd, EventfdState *state);

typedef struct HolderQuery {
    uint64_t id;
    uint64_t number; /* the asker's */
    pid_t pid;       /* counts as a holder while it lives, if its descriptors cannot be seen */
    bool is_held;
} HolderQuery;

typedef struct HolderSearch {
    FileTask task; /* sets each `is_held`, and reorders the queries */
    size_t n_queries;
    HolderQuery queries[];
} HolderSearch;

/* It has room for so many queries, and none yet. */
HolderSearch *holder_search_new(size_t capacity);
