/* SIGHUP: the new settings apply whole, or not at all. */
#include "base/log.h"
#include "config/handoff-wire.h"
#include "node/children/reaper.h"
#include "node/node.h"
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

const Settings *reload_newest(const Node *node) {
    return node->reload.pending.config ? &node->reload.pending : &node->settings;
}

static bool runs_the_same(const ServiceConfig *a, const ServiceConfig *b) {
    bool same = a->exec.count == b->exec.count && a->user.is_set == b->user.is_set &&
                a->user.uid == b->user.uid && a->user.gid == b->user.gid;
    for (size_t i = 0; same && i < a->exec.count; i++)
        same = strcmp(a->exec.items[i], b->exec.items[i]) == 0;
    return same;
}

/* One that has no settings yet is dropped again by the next step, so this commits to nothing. */
static int make_room(Node *node, const Config *config) {
    for (size_t i = 0; i < config->n_services; i++)
        if (!process_find(node, ROLE_SERVICE, config->services[i].name) &&
            !process_new(node, ROLE_SERVICE, config->services[i].name))
            return -ENOMEM;
    return 0;
}

static void update_service(Process *process, const Config *config) {
    const ServiceConfig *old = process->service;
    process->service = NULL;
    for (size_t i = 0; i < config->n_services; i++)
        if (strcmp(config->services[i].name, process->name) == 0)
            process->service = &config->services[i];
    const bool is_up = process->state != PROCESS_DOWN;
    process->demanded |= is_up;
    if (old && process->service && runs_the_same(old, process->service))
        return;
    process->stale = is_up;
    process->backoff = (Backoff){0};
    process->not_before = 0;
}

int reload_services(Node *node, const Config *config) {
    if (make_room(node, config) < 0)
        return -ENOMEM;
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role == ROLE_SERVICE)
            update_service(process, config);
    }
    return 0;
}

static void finish(Node *node, const char *refusal) {
    if (refusal)
        log_error("reload refused, the old settings stay: %s", refusal);
    else
        log_info("reloaded");
    settings_deinit(&node->reload.pending);
    node->reload.asked = false;
    node->changed = true;
    if (!node->settings.config->tls.ca && node->status_fd >= 0) {
        unlink(RUNTIME_BRIDGE_SOCKET);
        fd_close(&node->status_fd);
    }
    if (!node->stopping)
        reaper_notify(node->reaper_fd, "READY=1");
}

/* A daemon that cannot be told gets the settings by starting afresh. */
static void tell(const Node *node, Process *process, const Settings *settings) {
    const HandoffFacts facts = process_facts(node, process->role);
    if (handoff_send(process->control_fd, &facts, settings, process->role == ROLE_BRIDGE, -1) < 0)
        process_kill(process);
}

void reload_answer(Node *node, const char *refusal) {
    if (!refusal && reload_services(node, node->reload.pending.config) < 0)
        refusal = strerror(ENOMEM);
    if (refusal) {
        finish(node, refusal);
        return;
    }
    const Settings old = node->settings;
    node->settings = node->reload.pending;
    node->reload.pending = old;
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role != ROLE_BRIDGE && process->control_fd >= 0)
            tell(node, process, &node->settings);
    }
    finish(node, NULL);
}

/* A bridge that runs judges the certificates itself, since it knows what they replace. */
static int load(Node *node, const Process *bridge, Settings *next, ConfigError *error) {
    const bool is_running = bridge && bridge->state == PROCESS_RUNNING;
    return settings_load_conf(next, &node->source, error)
               ?: settings_check_reloadable(node->settings.config, next->config, error)
               ?: settings_complete(next, error)
               ?: (is_running ? 0 : settings_check_tls(next, &node->facts, error));
}

static void begin(Node *node, Process *bridge) {
    char notice[64];
    snprintf(notice, sizeof notice, "RELOADING=1\nMONOTONIC_USEC=%" PRIu64,
             clock_now() / NS_PER_US);
    reaper_notify(node->reaper_fd, notice);
    node->reload.requested = false;
    ConfigError error;
    if (load(node, bridge, &node->reload.pending, &error) != 0)
        finish(node, error.text);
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
    if (reload->requested && !reload->pending.config)
        begin(node, bridge);
    /* A bridge that is down is asked by starting it with the new settings. */
    if (reload->pending.config && !reload->asked && bridge->state == PROCESS_RUNNING) {
        reload->asked = true;
        tell(node, bridge, &reload->pending);
    }
}
