/* The node that a command is about, and the ways to ask it things. */
#pragma once

#include "cli/common/command.h"
#include "client/ipc/internal.h"
#include "config/config.h"

typedef struct Node {
    const Invocation *invocation;
    char runtime_dir[PATH_MAX];
    bool searched;             /* `runtime_dir` is not what the conf file says */
    Config *config;            /* the conf file; NULL if it is not needed or cannot be read */
    Config *running;           /* see node_config */
    bm_connection *connection; /* NULL until connected */
    bool stuck;                /* a thread is still in a call, so the connection must stay */
} Node;

#define AUTO_NODE CLEANUP(node_deinit)

/*
 * Finds the runtime folder: by -c and --name if either is given, else RUNTIME_DIR_VARIABLE, else
 * the default conf file. The node need not be running. If it is, it is found even though its conf
 * file has been spoilt or changed since.
 */
ExitStatus node_find(Node *node, const Invocation *invocation);
/* Looks again: a user's own node makes its folder as it starts. Returns 0 or a negative errno. */
int node_locate(Node *node);
void node_deinit(Node *node);

/* -ENOENT, with the reason in error_message, if a node runs there and is not that of --name. */
int node_check_name(const Node *node);
/* Returns a status, and leaves its reason in error_message. A stopped broker holds it up. */
int node_try_connect(Node *node);
/* Finds and connects. */
ExitStatus node_open(Node *node, const Invocation *invocation);
/* Opens, and looks up the first argument. A service that starts on demand is started. */
ExitStatus node_open_service(Node *node, const Invocation *invocation, bm_object **service);

int node_ping_manager(const Node *node);

/* These arm the watchdog for a question to that daemon. */
void node_expect_broker(void);
void node_expect_manager(void);

/* The conf that the node runs with; failing that, what its file says now; or NULL. */
const Config *node_config(Node *node);
/* What bindermeshd says of itself, or NULL. */
json_t *node_read_state(const Node *node);
/* Gives bindermeshd a command, which this takes, and awaits the outcome. 0 or a negative errno. */
int node_command(const Node *node, json_t *request, uint64_t timeout, json_t **answer);

/* Returns a socket on which the bridge answers in lines of JSON. -ENOENT: there is no bridge. */
int node_open_bridge(const Node *node, const char *question);
/* The bridge's one answer to "status" or "probe". Returns 0 or a negative errno. */
int node_ask_bridge(const Node *node, const char *question, json_t **answer);

/* Gives the calls that follow this much time together, or NO_DEADLINE. */
void node_limit_calls(const char *name, uint64_t timeout);
/* Reports a failed call by error_message. */
ExitStatus node_call_failed(const char *name);
