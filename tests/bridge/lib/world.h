/*
 * A simulated cluster: real sessions and bridges, with programs that check whatever reaches them.
 * Each parcel says in its data which things it carries and is meant for, so that a wrong object,
 * a repeated call or a gap in a oneway sequence aborts the test where it happens.
 *
 * A World is one context. Those that are added to it share its network, its sessions and its conf
 * files, so what runs, starts, stops, restricts or finishes one does so for all.
 */
#pragma once

#include "bridge/core.h"
#include "bridge/lib/fake-driver.h"
#include "bridge/session/network.h"

enum {
    WORLD_HOSTS = 4,
    WORLD_NAMES = 3,
    WORLD_CALLS = 1024,
    WORLD_CARRIED = 2,
    HOST_HOLDINGS = 16,
};

typedef struct World World;
typedef struct Host Host;

/* A binder object. Its number, from 1, is also its handle on its host. */
typedef struct Thing {
    Host *host; /* NULL once it has died */
    bool is_stalled;
} Thing;

/* A program's reference. `proxy` is 0 for a thing of its own host. */
typedef struct Holding {
    uint32_t thing;
    uint64_t proxy;
    bool strong;
} Holding;

typedef struct Errand {
    uint32_t number;
    uint32_t chain;
    Host *caller;
    struct Errand *parent; /* the call that it is nested in */
    bool has_run;
    bool has_ended;
    bool has_failed;

    Host *callee; /* while it is being served */
    uint32_t thing;
    FakeThread *thread;
    bool is_waiting; /* for a nested call */
} Errand;

typedef struct OnewayStream {
    uint32_t sent;
    uint32_t received;
} OnewayStream;

/* What a host knows of another's lazy service. */
typedef struct LazyImport {
    bool is_declared;
    bool is_registered;
    Object *client; /* held for a program, or NULL */
} LazyImport;

struct Host {
    World *world;
    unsigned index;
    bool is_running;
    Core core;
    FakeDriver driver;
    Config configs[2];
    PeerConfig peers[2][WORLD_HOSTS];
    bool is_restricted; /* it exports name 0 alone */

    Holding holdings[HOST_HOLDINGS];
    size_t n_holdings;
    Holding names[WORLD_NAMES];
    Service imports[WORLD_HOSTS][WORLD_NAMES]; /* with no object, a look-up borrows one */
    Buffer streams;                            /* of uint32_t: each proxy's OnewayStream, from 1 */

    ServiceConfig provider;
    const char *provides[DOMAIN_COUNT];
    uint32_t lazy_thing; /* 0 while its lazy service is stopped */
    LazyImport lazy_imports[WORLD_HOSTS];
};

struct World {
    Network *network;
    Domain domain;
    World *first; /* binder's */
    World *next;
    unsigned n_hosts;
    bool are_strangers[WORLD_HOSTS][WORLD_HOSTS];
    bool is_calm; /* nothing happens that may fail a call or kill a proxy */
    uint64_t last_incarnation;
    Host hosts[WORLD_HOSTS];
    Thing things[FAKE_HANDLES];
    uint32_t n_things;
    Errand errands[WORLD_CALLS];
    uint32_t n_errands;
    OnewayStream streams[WORLD_CALLS];
    uint32_t n_streams;
    bool has_lazy_clients;                 /* or has had */
    unsigned n_lazy_look_ups[WORLD_HOSTS]; /* that may yet ask that host for a start */
};

/* What a parcel is to carry. */
typedef struct Load {
    Holding carried[WORLD_CARRIED];
    uint32_t n_carried;
    size_t padding;
} Load;

World *world_new(uint64_t seed, unsigned n_hosts);
/* Before either starts. */
void world_separate(World *world, unsigned a, unsigned b);
/* After world_separate, and before any host starts. */
void world_add_context(World *first, Domain domain);
void world_run(World *world, uint64_t duration_ns);
/* Runs until nothing is on its way. Calls that are being served stay so. */
void world_settle(World *world);
/* Answers all calls, lets go of everything, and requires that nothing is left anywhere. */
void world_finish(World *first);

bool world_has_open_claims(const World *world);

void host_start(Host *host);
void host_stop(Host *host, bool clean);
void host_restrict(Host *any, bool is_restricted);

Holding host_make_thing(Host *host);
void thing_kill(World *world, uint32_t thing);
/* Whether the bridge of its host holds it so. */
bool thing_is_held(const World *world, uint32_t thing, bool strong);

/* With an all-zero holding the name goes. */
void host_set_name(Host *host, unsigned name, Holding holding);
/* Gives the object of the last loan among them, held, or NULL. */
Object *host_take_name_changes(Host *host);
/* These give an all-zero holding if there is none. */
Holding host_look_up(Host *host, unsigned from, unsigned name);
Holding host_find(const Host *host, uint32_t thing);
void host_drop(Host *host, size_t index);
bool holding_is_dead(Host *host, Holding holding);

Errand *host_call(Host *host, Errand *parent, Holding target, const Load *load);
/* False if the driver would refuse it. */
bool host_call_oneway(Host *host, Holding target, const Load *load);
bool errand_can_go_on(const Errand *errand);
void errand_answer(Errand *errand, const Load *load);
