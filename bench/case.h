/* A case is one thing that the benchmark measures. It adds what it finds to a JSON object. */
#pragma once

#include "order.h"
#include <jansson.h>

typedef struct Settings {
    unsigned rounds;
    double seconds; /* of each side in each round */
    bool quick;     /* the cases of cost and scale shrink to a tenth */
} Settings;

typedef enum Ipc {
    IPC_NONE,
    IPC_LOCAL,       /* binder, on one node */
    IPC_KERNEL,      /* the same on the kernel's driver */
    IPC_REMOTE,      /* binder, from one node to another */
    IPC_BESIDE_PEER, /* binder, on one node that has a peer */
    IPC_UNIX,
    IPC_TLS,
    IPC_DBUS,
    IPC_GRPC,
} Ipc;

typedef struct Side {
    const char *label;
    Ipc ipc;
    uint32_t names;        /* that a binder service has, if more than one */
    uint32_t threads;      /* as in Order */
    const char *transport; /* of the nodes, if not the default */
    bool serves_on_kernel; /* for IPC_REMOTE: the service's node is on the kernel's driver */
    const char *worker;    /* for binder, if not the one on the raw ABI */
    bool is_intercepted;   /* its clients are */
    uint32_t rest_seconds; /* after each turn, so that the next finds nothing left from this one */
} Side;

typedef enum Goal {
    GOAL_FASTER, /* the baseline's median time over ours is at least the target */
    GOAL_TIME,   /* our median time over the baseline's is at most the target */
    GOAL_RATE,   /* our calls per second over the baseline's are at least the target */
} Goal;

enum {
    MAX_SIDES = 3
};

typedef struct Comparison {
    Side sides[MAX_SIDES]; /* ours, then baselines, of which the best counts */
    Operation operation;   /* ours; baselines echo in the place of OP_LEND */
    uint32_t size;
    uint32_t file_mib; /* see Order; baselines send the whole file in the place of OP_HEAP */
    uint32_t clients;  /* if more than one */
    uint64_t interval;
    bool pinned;
    bool on_long_path; /* see long-path.h */
    Goal goal;
    double target;
    double max_syscalls;  /* for each call, if that is a target too */
    double max_cpu_ratio; /* likewise */
} Comparison;

typedef struct Case Case;
typedef void Measure(const Case *self, const Settings *settings, json_t *result);

struct Case {
    const char *name;
    const char *title;
    Measure *measure;
    bool in_guest; /* needs the kernel's driver */
    Comparison comparison;
};

/* Ends with one whose name is NULL. */
extern const Case cases[];

Measure measure_comparison;
Measure measure_idle, measure_processes;
Measure measure_mesh, measure_growth_names, measure_growth_objects, measure_growth_calls;

static inline uint32_t settings_scale(const Settings *settings, uint32_t full) {
    return settings->quick ? full / 10 : full;
}

/* Long enough, by default, for ten heartbeats. */
static inline double settings_idle_seconds(const Settings *settings) {
    return 5 * settings->rounds * settings->seconds;
}
