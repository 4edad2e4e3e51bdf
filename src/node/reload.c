/* `bindermesh reload` and SIGHUP: the new settings apply whole, or not at all. */
#include "base/json.h"
#include "base/log.h"
#include "config/handoff-wire.h"
#include "node/changes.h"
#include "node/children/reaper.h"
#include "node/node.h"
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

const Settings *reload_newest(const Node *node) {
    return node->reload.pending.config ? &node->reload.pending : &node->settings;
}

static bool strings_equal(const Strings *a, const Strings *b) {
    bool same = a->count == b->count;
    for (size_t i = 0; same && i < a->count; i++)
        same = strcmp(a->items[i], b->items[i]) == 0;
    return same;
}

static bool runs_the_same(const Config *former, const ServiceConfig *a, const Config *config,
                          const ServiceConfig *b) {
    const Account was = account_of_service(former, a);
    const Account is = account_of_service(config, b);
    return strings_equal(&a->exec, &b->exec) && strings_equal(&a->environment, &b->environment) &&
           a->attach == b->attach && strcmp(a->directory ?: "", b->directory ?: "") == 0 &&
           was.is_set == is.is_set && was.uid == is.uid && was.gid == is.gid;
}

/* One that has no settings yet is dropped again by the next step, so this commits to nothing. */
static int make_room(Node *node, const Config *config) {
    for (size_t i = 0; i < config->n_services; i++)
        if (!process_find(node, ROLE_SERVICE, config->services[i].name) &&
            !process_new(node, ROLE_SERVICE, config->services[i].name))
            return -ENOMEM;
    return 0;
}

static void update_service(Process *process, const Config *former, const Config *config) {
    const ServiceConfig *old = process->service;
    process->service = config_find_service(config, process->name);
    const bool is_up = process->state != PROCESS_DOWN;
    process->demanded |= is_up;
    if (old && process->service && runs_the_same(former, old, config, process->service))
        return;
    process->stale = is_up;
    process->backoff = (Backoff){0};
    process->not_before = 0;
}

int reload_services(Node *node, const Config *former, const Config *config) {
    if (make_room(node, config) < 0)
        return -ENOMEM;
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role == ROLE_SERVICE)
            update_service(process, former, config);
    }
    return 0;
}

void reload_init(Reload *reload) {
    list_init(&reload->requested_clients);
    list_init(&reload->pending_clients);
    list_init(&reload->settling_clients);
}

/* A reload that is under way may have read the files too early, so the client awaits the next. */
void reload_command(Control *control, ControlClient *client, UNUSED const json_t *request) {
    Reload *reload = &CONTAINER_OF(control, Node, control)->reload;
    reload->requested = true;
    list_append(&reload->requested_clients, &client->in_command);
}

/* The state file comes first, for whoever reads it on seeing the log or the answer. */
static void finish(Node *node, const List *clients, const char *cause, const char *error) {
    Reload *reload = &node->reload;
    reload->time = time(NULL);
    /* A success leaves it alone: a later reload may have been refused while this one settled. */
    if (error)
        snprintf(reload->refusal.text, sizeof reload->refusal.text, "%s", error);
    ++*(error ? &reload->n_refused : &reload->n_applied);
    state_publish(node);
    if (error)
        log_error("%s", error);
    else
        log_info("reloaded");
    if (!node->stopping)
        reaper_notify(node->reaper_fd, "READY=1");
    control_set_in_answers(clients, "cause", json_of_text(cause));
    control_answer_all(clients, error);
}

static void drop_pending(Node *node) {
    settings_deinit(&node->reload.pending);
    node->reload.asked = false;
    node->changed = true;
    if (!node->settings.config->tls.ca && node->status_fd >= 0) {
        unlink(RUNTIME_BRIDGE_SOCKET);
        fd_close(&node->status_fd);
    }
}

static void refuse(Node *node, const char *cause, const char *reason) {
    ConfigError error;
    snprintf(error.text, sizeof error.text, "reload refused, the old settings stay: %.2000s",
             reason);
    drop_pending(node);
    finish(node, &node->reload.pending_clients, cause, error.text);
}

/* A daemon that cannot be told gets the settings by starting afresh. */
static void tell(const Node *node, Process *process, const Settings *settings) {
    const HandoffFacts facts = process_facts(node, process->role);
    process->unanswered += process->role != ROLE_BRIDGE;
    if (handoff_send(process->control_fd, &facts, settings, process->role == ROLE_BRIDGE, -1) < 0)
        process_kill(process);
}

void reload_answer(Node *node, const char *refusal) {
    Reload *reload = &node->reload;
    json_auto_t *changes = refusal ? NULL : changes_between(&node->settings, &reload->pending);
    if (!changes || reload_services(node, node->settings.config, reload->pending.config) < 0) {
        refuse(node, "daemon_refused", refusal ?: strerror(ENOMEM));
        return;
    }
    const Settings old = node->settings;
    node->settings = reload->pending;
    reload->pending = old;
    drop_pending(node);
    state_publish_settings(node);
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (role_is_manager(process->role) && process->control_fd >= 0)
            tell(node, process, &node->settings);
    }
    control_set_in_answers(&reload->pending_clients, "changes", json_incref(changes));
    list_move_all(&reload->pending_clients, &reload->settling_clients);
    reload->settling = true;
    reload->refusal.text[0] = '\0';
    reload->in_part = false;
}

void reload_confirm(Node *node, Process *process, const char *refusal) {
    process->unanswered -= process->unanswered > 0;
    if (!refusal)
        return;
    ConfigError error;
    snprintf(error.text, sizeof error.text,
             "reload refused by the %s, which keeps its old settings: %.1500s", process->name,
             refusal);
    node->reload.settling = false;
    node->reload.in_part = true;
    finish(node, &node->reload.settling_clients, "daemon_refused", error.text);
}

/* A service that fails is the supervisor's ordinary business, and no concern of the reload. */
static bool has_settled(const Node *node, const Process *process) {
    if (process->role == ROLE_SERVICE)
        return !process->stale;
    const ProcessState wanted = supervise_wants(node, process) ? PROCESS_RUNNING : PROCESS_DOWN;
    return process->state == wanted && process->unanswered == 0;
}

const char *reload_awaited(const Node *node) {
    if (node->reload.pending.config)
        return process_find(node, ROLE_BRIDGE, NULL)->name;
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (node->reload.settling && !has_settled(node, process))
            return process->name;
    }
    return NULL;
}

void reload_settle(Node *node) {
    Reload *reload = &node->reload;
    if (!reload->settling || node->stopping || reload_awaited(node))
        return;
    reload->settling = false;
    finish(node, &reload->settling_clients, NULL, NULL);
}

static int load(Node *node, const Process *bridge, Settings *next, ConfigError *error) {
    const bool is_running = bridge && bridge->state == PROCESS_RUNNING;
    return settings_load_conf(next, &node->source, error)
               ?: settings_check_reloadable(node->settings.config, next->config, &node->facts, error)
               ?: settings_complete(next, error)
               ?: (is_running ? 0 : settings_check_tls(next, &node->facts, error));
}

static void begin(Node *node, Process *bridge) {
    char notice[64];
    snprintf(notice, sizeof notice, "RELOADING=1\nMONOTONIC_USEC=%" PRIu64,
             clock_now() / NS_PER_US);
    reaper_notify(node->reaper_fd, notice);
    node->reload.requested = false;
    node->changed = true;
    list_move_all(&node->reload.requested_clients, &node->reload.pending_clients);
    ConfigError error;
    const int r = load(node, bridge, &node->reload.pending, &error);
    if (r != 0)
        refuse(node, r == -EBUSY ? "needs_restart" : "bad_conf", error.text);
    else if (!node->reload.pending.config->tls.ca)
        reload_answer(node, NULL);
    else
        bridge->not_before = 0;
}

void reload_step(Node *node) {
    Reload *reload = &node->reload;
    if (!node->ready || node->stopping)
        return;
    Process *bridge = process_find(node, ROLE_BRIDGE, NULL);
    if (reload->requested && !reload->pending.config && node->restart.phase == RESTART_IDLE)
        begin(node, bridge);
    /* A bridge that is down is asked by starting it with the new settings. */
    if (reload->pending.config && !reload->asked && bridge->state == PROCESS_RUNNING) {
        reload->asked = true;
        tell(node, bridge, &reload->pending);
    }
}
