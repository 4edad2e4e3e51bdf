/*
 * Finds out whether any program still holds an eventfd. The bridge must keep the very same open
 * file as its holders, so no close or hang-up tells it. It looks through /proc instead, with the
 * inspector's help if there is one.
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
    /* A process whose descriptors cannot be seen counts as a holder if it has either of these. */
    pid_t pid;
    uid_t uid; /* with a pid of 0, UNKNOWN_SENDER stands for all users */
    bool is_held;
} HolderQuery;

typedef struct HolderSearch {
    FileTask task;        /* sets each `is_held`, and reorders the queries */
    char bridge_name[16]; /* its helper processes share this, and its descriptors */
    uid_t bridge_uid;
    bool is_in_inspector;
    size_t n_queries;
    HolderQuery queries[];
} HolderSearch;

/* It has room for so many queries, and none yet. */
HolderSearch *holder_search_new(size_t capacity);

/* The InspectorHandler for INSPECT_EVENTFDS. */
void holder_search_serve(int socket);
