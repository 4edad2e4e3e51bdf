/* A made-up driver, bindermeshd and /proc for the manager's logic, which tests set and inspect. */
#pragma once

#include "sm/methods/dispatch.h"

enum {
    WORLD_HANDLES = 64,
    WORLD_PROCESSES = 20000,
    WORLD_CALLS = 64,
    WORLD_SELF_POINTER = 0x5e1f0,
    WORLD_NODE_UID = 500,
    WORLD_NODE_GID = 501,
};

struct bm_object {
    Ref *ref; /* NULL while the manager does not hold it */
    int strong_count;
    int send_status;
    const char *const *chain; /* a HIDL object's interfaces, up to a NULL */
    int times_owner_was_asked;
};

typedef struct Process {
    bool has_gone;
    Ancestry ancestry;
    gid_t group; /* 0: none */
    const char *label;
} Process;

typedef struct SentCall {
    uint32_t handle;
    uint32_t code;
    FlatWriter parcel;
} SentCall;

struct Platform {
    Manager manager;
    Config *config;
    uint64_t now;
    uint64_t deadline; /* what manager_run last gave */
    bm_object objects[WORLD_HANDLES];
    Process processes[WORLD_PROCESSES];
    SentCall calls[WORLD_CALLS]; /* a ring */
    size_t n_sent;
    size_t n_taken;
    size_t n_waits;
    void (*meanwhile)(void); /* what happens while a request waits; NULL: only time passes */
    size_t n_started;
    char started[SERVICE_NAME_SIZE];
};

extern Platform world;
extern const uint8_t world_token[BRIDGE_TOKEN_SIZE];

/* The node is "alpha". Both abort if the text is no conf file. */
void world_start(const char *conf);
void world_start_in(Domain domain, const char *conf);
void world_reload(const char *conf);
/* Aborts if the manager leaves a handle held. */
void world_stop(void);

/* Serves one call, and then lets the manager run. */
int world_call(Caller caller, uint32_t code, FlatReader request, FlatWriter *reply);
void world_pass_time(uint64_t nanoseconds);
void world_kill(uint32_t handle);
/* The oldest oneway call that the test has not seen, or NULL. */
const SentCall *world_take_call(void);
