/* A folder, and the daemons that a measurement needs in it: some nodes, or a D-Bus daemon. */
#pragma once

#include "process.h"
#include "usage.h"

enum {
    SITE_MAX_NODES = 64
};

typedef struct Site {
    char folder[PATH_MAX];
    /* These two may be set before site_configure. */
    const char *transport; /* NULL for the default */
    const char *worker;    /* likewise */
    bool on_long_path;     /* the other nodes reach node 0 over one, and do not listen */
    bool intercepts;       /* the workers that are started from now on */
    size_t n_daemons;
    pid_t daemons[SITE_MAX_NODES];
} Site;

/* Sites are made inside this folder. If the process then fails, it shows their daemons' log. */
void site_set_root(const char *folder);

void site_init(Site *site);
/* Stops the daemons, which must exit cleanly. */
void site_deinit(Site *site);

/* Writes ca.crt, and nodeN.crt and nodeN.key for each N below `count`. */
void site_issue_certificates(const Site *site, size_t count);
/*
 * Writes conf files with default settings; more than one node form a full mesh on loopback.
 * `driver` is node 0's.
 */
void site_configure(const Site *site, size_t nodes, const char *driver);
/* Returns when each answers, whether or not it has met its peers. */
void site_start_nodes(Site *site, size_t count);
/* Makes a site and does the two above, with the userspace driver. */
void site_init_with_nodes(Site *site, size_t count);

/* A dbus-daemon of our own, on the socket `bus`. */
void site_start_bus(Site *site);

/* The binder worker, under `bindermesh run`. */
Worker site_start_worker(const Site *site, size_t node);
void site_add_daemons(const Site *site, Group *group);
