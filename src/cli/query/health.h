/* One look at a node, which comes to an end even if a daemon is stuck. */
#pragma once

#include "cli/query/node.h"
#include "client/manager/manager.h"

typedef enum HealthStage {
    HEALTH_NO_DRIVER,
    HEALTH_NO_MANAGER,
    HEALTH_NO_DIALECT, /* handle 0 answers, but understands no request */
    HEALTH_FINE,
} HealthStage;

typedef struct Health {
    HealthStage stage;
    int error; /* why it got no further; BM_TIMED_OUT if the next step hangs */
    char reason[1024];

    /* From HEALTH_FINE. */
    bool foreign;           /* the servicemanager is not ours */
    const Dialect *dialect; /* one that it understands */
    ManagerInfo manager;    /* if it is ours */
    json_t *services;       /* see services.h */

    json_t *state;  /* what bindermeshd says; NULL without a driver */
    json_t *files;  /* see files.h; NULL without `state` */
    json_t *mesh;   /* what the bridge says; NULL with `mesh_error` */
    int mesh_error; /* 0 if the node has no bridge */
} Health;

#define AUTO_HEALTH CLEANUP(health_deinit)

/* Finds the node, and connects it if it can. `question` is for the bridge. */
ExitStatus health_examine(Health *health, Node *node, const Invocation *invocation,
                          const char *question);
void health_deinit(Health *health);

/* Puts `mesh_error` into words. */
const char *health_explain_mesh(const Health *health);
