/*
 * The supervisor's state.
 *
 * Events only change what is wanted. After each, supervise_step compares that with what runs: it
 * stops processes from the top down and starts them from the bottom up, by their roles. A process
 * that must be replaced, because what it stands on has died or its settings changed, is `stale`.
 */
#pragma once

#include "base/list.h"
#include "node/children/backoff.h"
#include "node/children/output.h"
#include "node/control.h"
#include "node/runtime.h"
#include "node/settings.h"

enum {
    EXIT_USAGE = 2 /* wrong usage or conf */
};

/* In the order of starting. */
typedef enum Role {
    ROLE_BROKER,
    ROLE_MANAGER,
    ROLE_VENDOR_MANAGER,
    ROLE_HANDLE_STORE,
    ROLE_BRIDGE,
    ROLE_SERVICE,
} Role;

typedef enum ProcessState {
    PROCESS_DOWN,
    PROCESS_STARTING, /* a daemon that has not said it is ready */
    PROCESS_RUNNING,
    PROCESS_STOPPING,
} ProcessState;

typedef struct Process {
    List link;
    Role role;
    char name[CONFIG_NAME_MAX + 1];
    const ServiceConfig *service; /* NULL for a daemon, and for a service that a reload removed */
    ProcessState state;
    pid_t pid;
    int control_fd; /* a daemon's handoff socket, or -1 */
    Output output;
    bool stale;
    bool dying;         /* it is known to be exiting, and cannot be reaped yet */
    bool failed;        /* its last run ended by itself, and it has not been started since */
    bool refused;       /* it has said why it cannot start */
    bool demanded;      /* a service with `provides` whose name was looked up */
    uint64_t requested; /* when that last happened */
    uint64_t started;
    uint64_t not_before; /* the earliest next start */
    uint64_t deadline;   /* when to kill it, while starting or stopping */
    Backoff backoff;
    unsigned starts;
    unsigned unanswered; /* reloads that a servicemanager has been sent and has not answered */
} Process;

/*
 * The bridge can refuse a reload, so it is asked first and the others follow. The reload is done
 * once each process runs with the new settings. The next one need not wait for that, so a stuck
 * servicemanager cannot hold up a revocation.
 */
typedef struct Reload {
    bool requested;
    bool asked;       /* the bridge owes an answer on `pending` */
    bool settling;    /* the settings are the node's, and some process may not have them yet */
    Settings pending; /* no config: none is under way */
    /* The ControlClients that wait for each of those steps. */
    List requested_clients;
    List pending_clients;
    List settling_clients;
    /* The latest outcome, for the state file. */
    int64_t time;
    ConfigError refusal; /* empty: it was applied */
    bool in_part;        /* a servicemanager has refused what the rest of the node runs with */
    unsigned n_applied;
    unsigned n_refused;
} Reload;

typedef struct Node {
    Source source;
    Settings settings;
    HandoffFacts facts;
    Runtime runtime;
    List processes; /* ordered by role, then as in the file */
    Reload reload;
    Control control;
    int broker_fd; /* the listening sockets outlast their daemons; each may be -1 */
    int status_fd;
    int reaper_fd;
    pid_t reaper_pid;
    bool ready;
    bool stopping;
    bool changed; /* the state file is out of date */
    int status;   /* to exit with */
} Node;

/* loop.c: runs the node until it has stopped, and returns the exit status. */
int node_run(Node *node, int signal_fd);

/* process.c */
Process *process_new(Node *node, Role role, const char *name);
void process_free(Process *process);
Process *process_find(const Node *node, Role role, const char *name);
int process_start(Node *node, Process *process, uint64_t now);
void process_stop(Process *process, uint64_t now);
void process_kill(Process *process);
/* Clears up after a process that has been reaped. */
void process_ended(Process *process);
HandoffFacts process_facts(const Node *node, Role role);

/* supervise.c */
bool supervise_wants(const Node *node, const Process *process);
void supervise_stop(Node *node, int status);
/* Returns when it is next due, or UINT64_MAX. */
uint64_t supervise_step(Node *node, uint64_t now);
void supervise_exit(Node *node, Process *process, int wait_status, uint64_t now);
void supervise_reports(Node *node, Process *process, uint64_t now);

/* reload.c */
/* Makes the list of services that of `config`, which must then outlive it. 0 or -ENOMEM. */
int reload_services(Node *node, const Config *config);
void reload_init(Reload *reload);
/* The control socket's command "reload". */
void reload_command(Control *control, ControlClient *client, const json_t *request);
void reload_step(Node *node);
/* Ends a reload that has reached every process. */
void reload_settle(Node *node);
/* The name of a process that a reload waits for, or NULL. */
const char *reload_awaited(const Node *node);
/* A servicemanager's answer: NULL, or why not. */
void reload_confirm(Node *node, Process *process, const char *refusal);
/* The bridge's answer to what is pending: NULL, or why not. */
void reload_answer(Node *node, const char *refusal);
/* What a bridge is to run with. */
const Settings *reload_newest(const Node *node);

/* state.c: these write RUNTIME_STATE_FILE and RUNTIME_SETTINGS_FILE. */
void state_publish(const Node *node);
void state_publish_settings(const Node *node);
