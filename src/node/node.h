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
#include "node/children/spawn.h"
#include "node/control.h"
#include "node/runtime.h"
#include "node/settings.h"

enum {
    EXIT_USAGE = 2, /* wrong usage or conf */
};

/* In the order of starting. */
typedef enum Role {
    ROLE_BROKER,
    ROLE_STORE, /* the handle stores of the three managers */
    ROLE_VENDOR_STORE,
    ROLE_HARDWARE_STORE,
    ROLE_MANAGER,
    ROLE_VENDOR_MANAGER,
    ROLE_HARDWARE_MANAGER,
    ROLE_BRIDGE,
    ROLE_SERVICE,
} Role;

/* A restart passes these numbers on to the next release. */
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
    int control_fd;    /* a daemon's handoff socket, or -1 */
    int succession_fd; /* the broker's, or -1 */
    Output output;
    char ending[ENDING_SIZE]; /* how it last ended by itself; empty if it has not */
    List clients;             /* the ControlClients that wait for a service to start or stop */
    bool held;                /* a service that a command has stopped */
    bool outdated;            /* a daemon that a restart has yet to replace */
    bool removed;             /* a daemon that the settings have no use for since a restart */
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

typedef enum RestartPhase {
    RESTART_IDLE,
    RESTART_TRYING,
    RESTART_REPLACING, /* in the new program */
    RESTART_SETTLING,  /* services with new settings are being restarted */
    RESTART_UNDOING,   /* in the old program again */
} RestartPhase;

typedef struct Restart {
    RestartPhase phase;
    List requested_clients; /* ControlClients that wait for the next restart, and for this one */
    List clients;
    pid_t awaited; /* the trial, or a broker that has handed over; 0 once it has ended */
    int wait_status;
    int trial_output;
    uint64_t deadline;
    json_t *inheritance;
    Settings former;    /* what the services still run with */
    bool is_incomplete; /* an old daemon could not be put back */
} Restart;

typedef struct Node {
    char program[PATH_MAX]; /* where bindermeshd is installed */
    char conf_path[PATH_MAX];
    Source source;
    Settings settings;
    HandoffFacts facts;
    Runtime runtime;
    List processes; /* ordered by role, then as in the file */
    Reload reload;
    Restart restart;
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
/* Has a new broker take over from this one. On failure the old one goes on. */
int process_replace_broker(Node *node, Process *process, ConfigError *error);
/* Clears up after a process that has been reaped. */
void process_ended(Process *process);
bool role_is_store(Role role);
bool role_is_manager(Role role);
/* The context of a servicemanager or a handle store. */
Domain role_domain(Role role);
HandoffFacts process_facts(const Node *node, Role role);

/* supervise.c */
bool supervise_wants(const Node *node, const Process *process);
void supervise_follow_onrestart(Node *node, const Process *process);
void supervise_stop(Node *node, int status);
/* Returns when it is next due, or UINT64_MAX. */
uint64_t supervise_step(Node *node, uint64_t now);
void supervise_exit(Node *node, Process *process, int wait_status, uint64_t now);
void supervise_reports(Node *node, Process *process, uint64_t now);

/* reload.c */
/* Makes the list of services that of `config`, which must then outlive it. 0 or -ENOMEM. */
int reload_services(Node *node, const Config *former, const Config *config);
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

/* restart.c */
void restart_init(Restart *restart);
void restart_deinit(Restart *restart);
/* The control socket's command "restart". */
void restart_command(Control *control, ControlClient *client, const json_t *request);
/* All that bindermeshd does on trial. Returns the exit status. */
int restart_try(Node *node, json_t *inheritance);
/* Fills in the node from what the supervisor was left. On failure it has logged why. */
int restart_resume(Node *node, json_t *inheritance);
void restart_adopt_clients(Node *node);
bool restart_is_replacing(const Node *node);
/* These two say whether they have acted. The first lowers `*due` if it must wait. */
bool restart_step(Node *node, uint64_t now, uint64_t *due);
bool restart_settle(Node *node);
/* For a child that is no Process. */
void restart_note_exit(Node *node, pid_t pid, int wait_status);
/* A daemon has not come up. If it is a new one, this goes back to the old bindermeshd. */
void restart_fail(Node *node, Process *process, const char *reason);

/* service-command.c */
/* The control socket's command "service". */
void service_command(Control *control, ControlClient *client, const json_t *request);
/* Answers the service's clients if it is as they asked. Lowers `*due` if it must wait. */
void service_command_settle(Node *node, Process *process, uint64_t now, uint64_t *due);
void service_command_fail(Node *node, Process *process, const char *ending);

/* state.c: these write RUNTIME_STATE_FILE and RUNTIME_SETTINGS_FILE. */
void state_publish(const Node *node);
void state_publish_settings(const Node *node);
