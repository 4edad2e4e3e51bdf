/* What to start and stop, and what a process's end means for the others. */
#include "base/log.h"
#include "base/procfs.h"
#include "config/handoff-wire.h"
#include "node/children/reaper.h"
#include "node/node.h"
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>

#define LONGEST_MANAGER_DELAY (200 * NS_PER_MS) /* look-ups wait for it */
#define LONGEST_DAEMON_DELAY (2 * NS_PER_SECOND)
#define LONGEST_SERVICE_DELAY (30 * NS_PER_SECOND)
#define EXIT_RACE NS_PER_SECOND

enum {
    REPORTS_PER_TURN = 64,
    LABEL_SIZE = CONFIG_NAME_MAX + sizeof "service ",
};

static const char *label(char text[LABEL_SIZE], const Process *process) {
    snprintf(text, LABEL_SIZE, "%s%s", process->role == ROLE_SERVICE ? "service " : "",
             process->name);
    return text;
}

static bool is_lazy(const Process *process) {
    return process->service && process->service->provides.count > 0;
}

/* The order of starting and stopping. */
static bool stands_on(const Process *upper, const Process *lower) {
    if (lower->role == ROLE_BROKER || upper->role == ROLE_SERVICE)
        return lower->role < ROLE_BRIDGE && upper != lower;
    if (role_is_manager(upper->role))
        return role_is_store(lower->role) && role_domain(lower->role) == role_domain(upper->role);
    return upper->role == ROLE_BRIDGE && role_is_manager(lower->role);
}

/* Any other daemon can be replaced while what depends on it runs on. */
static bool falls_with(const Process *upper, const Process *lower) {
    return lower->role == ROLE_BROKER && upper != lower;
}

bool supervise_wants(const Node *node, const Process *process) {
    if (node->stopping || process->held || process->removed)
        return false;
    if (process->role == ROLE_BRIDGE)
        return reload_newest(node)->config->tls.ca;
    if (process->role == ROLE_SERVICE)
        return node->ready && process->service && (process->demanded || !is_lazy(process));
    return true;
}

static bool carries_any(const Node *node, const Process *lower) {
    LIST_FOR_EACH (upper, &node->processes, Process, link) {
        if (upper->state != PROCESS_DOWN && stands_on(upper, lower))
            return true;
    }
    return false;
}

/* While a restart replaces the daemons, nothing starts before those ahead of it are new. */
static bool has_its_turn(const Node *node, const Process *process) {
    LIST_FOR_EACH (earlier, &node->processes, Process, link) {
        if (earlier == process || earlier->outdated)
            return earlier == process && process->role != ROLE_SERVICE;
    }
    return false;
}

static bool may_start(const Node *node, const Process *process) {
    if (restart_is_replacing(node) && !has_its_turn(node, process))
        return false;
    LIST_FOR_EACH (lower, &node->processes, Process, link) {
        if (lower->role == ROLE_SERVICE)
            break;
        if (stands_on(process, lower) &&
            (lower->state != PROCESS_RUNNING || lower->stale || lower->dying))
            return false;
    }
    return process->role != ROLE_BROKER || !carries_any(node, process);
}

void supervise_stop(Node *node, int status) {
    if (!node->stopping) {
        log_info("stopping");
        reaper_notify(node->reaper_fd, "STOPPING=1");
    }
    node->stopping = true;
    node->status = MAX(node->status, status);
}

/* Follows `onrestart` from service to service; a cycle ends at one that is stale or down. */
void supervise_follow_onrestart(Node *node, const Process *process) {
    const Strings *names = &process->service->onrestart;
    for (size_t i = 0; i < names->count; i++) {
        Process *other = process_find(node, ROLE_SERVICE, names->items[i]);
        if (other->state != PROCESS_RUNNING || other->stale)
            continue;
        log_info("restarting service %s with %s", other->name, process->name);
        other->stale = true;
        supervise_follow_onrestart(node, other);
    }
}

/* At the first start there is nobody to keep a node alive for, so a daemon's failure is final. */
static void give_up_starting(Node *node, const Process *process) {
    ConfigError error;
    const bool conf_is_wrong = process->role == ROLE_BRIDGE && process->refused &&
                               settings_check_tls(&node->settings, &node->facts, &error) < 0;
    supervise_stop(node, conf_is_wrong ? EXIT_USAGE : EXIT_FAILURE);
}

static uint64_t longest_delay(const Process *process) {
    if (process->role == ROLE_SERVICE)
        return LONGEST_SERVICE_DELAY;
    const bool serves_handle_0 = role_is_manager(process->role) || role_is_store(process->role);
    return serves_handle_0 && !process->refused ? LONGEST_MANAGER_DELAY : LONGEST_DAEMON_DELAY;
}

static void handle_failure(Node *node, Process *process, const char *ending, uint64_t now) {
    char name[LABEL_SIZE];
    label(name, process);
    snprintf(process->ending, sizeof process->ending, "%s", ending);
    if (!node->ready || node->stopping) {
        if (!process->refused)
            log_error("%s %s", name, ending);
        if (!node->stopping)
            give_up_starting(node, process);
        return;
    }
    service_command_fail(node, process, ending);
    const uint64_t delay =
        backoff_fail(&process->backoff, process->started, now, longest_delay(process));
    process->not_before = now + delay;
    process->failed = true;
    if (process->service && process->service->critical &&
        backoff_is_looping(&process->backoff, now)) {
        log_error("%s %s; it is critical and in a crash loop (%d failures within %d minutes), so "
                  "the node stops",
                  name, ending, CRASH_LOOP_FAILURES, CRASH_LOOP_MINUTES);
        supervise_stop(node, EXIT_FAILURE);
    } else if (supervise_wants(node, process)) {
        log_warning("%s %s; restarting it in %.1fs", name, ending, (double)delay / NS_PER_SECOND);
    } else {
        log_warning("%s %s", name, ending);
    }
    LIST_FOR_EACH (upper, &node->processes, Process, link) {
        upper->stale |= upper->state != PROCESS_DOWN && falls_with(upper, process);
    }
}

/*
 * A lazy service gives up its name before it exits, and a look-up may fall in between. Those of its
 * first moments came before it had the name, and were served.
 */
static bool missed_a_request(const Process *process, uint64_t now) {
    return process->requested > process->started + EXIT_RACE &&
           now - process->requested < EXIT_RACE;
}

/* A daemon's sockets close as it dies, and what depends on it may then be the first to end. */
static bool dependency_is_dying(const Node *node, const Process *process) {
    bool dying = false;
    LIST_FOR_EACH (lower, &node->processes, Process, link) {
        if (lower->pid && falls_with(process, lower)) {
            lower->dying = procfs_is_exiting(lower->pid);
            dying |= lower->dying;
        }
    }
    return dying;
}

void supervise_exit(Node *node, Process *process, int wait_status, uint64_t now) {
    supervise_reports(node, process, now);
    process->stale |= dependency_is_dying(node, process);
    const bool expected = process->state == PROCESS_STOPPING || process->stale;
    /* One that has lost a daemon that it needs, or has said why it cannot start, may well fail. */
    const bool may_fail = process->stale || process->refused;
    const bool was_new = process->role != ROLE_SERVICE && !process->outdated && !expected;
    process_ended(process);
    node->changed = true;
    char ending[ENDING_SIZE];
    spawn_describe_ending(ending, wait_status);
    if (was_new && !may_fail && !node->stopping)
        restart_fail(node, process, ending);
    if (process->role == ROLE_BRIDGE && node->reload.asked)
        reload_answer(node, "the bridge ended before it answered");

    if (process->role == ROLE_SERVICE && (expected || node->stopping)) {
        log_info("stopped service %s", process->name);
    } else if (expected) {
        const bool by_us = WIFSIGNALED(wait_status) && WTERMSIG(wait_status) == SIGTERM;
        if (wait_status == 0 || by_us || (may_fail && WIFEXITED(wait_status)))
            return;
        log_error("%s %s", process->name, ending);
        if (node->stopping)
            supervise_stop(node, EXIT_FAILURE);
    } else if (is_lazy(process)) {
        process->demanded = missed_a_request(process, now);
        if (wait_status == 0) {
            log_info("service %s has ended; the next look-up starts it", process->name);
            control_answer_all(&process->clients, NULL);
        } else {
            handle_failure(node, process, ending, now);
        }
    } else if (wait_status != 0 || !node->stopping) {
        handle_failure(node, process, ending, now);
    }
}

static void demand(Node *node, Domain domain, const char *binder_name, uint64_t now) {
    const ServiceConfig *service = config_find_provider(node->settings.config, domain, binder_name);
    Process *process = service ? process_find(node, ROLE_SERVICE, service->name) : NULL;
    if (!process)
        return;
    node->changed |= !process->demanded;
    process->demanded = true;
    process->requested = now;
}

static void handle_refusal(Node *node, Process *process, const char *refusal) {
    ConfigError reason;
    snprintf(reason.text, sizeof reason.text, "cannot start: %.2000s", refusal);
    log_error("%s %s", process->name, reason.text);
    if (!process->outdated && !node->stopping)
        restart_fail(node, process, reason.text);
}

static void handle_answer(Node *node, Process *process, const char *refusal) {
    const bool starting = process->state == PROCESS_STARTING;
    if (starting && !refusal)
        process->state = PROCESS_RUNNING;
    process->refused = starting && refusal;
    node->changed = true;
    if (process->role == ROLE_BRIDGE && node->reload.asked)
        reload_answer(node, refusal);
    else if (!starting)
        reload_confirm(node, process, refusal);
    else if (refusal)
        handle_refusal(node, process, refusal);
}

void supervise_reports(Node *node, Process *process, uint64_t now) {
    for (int i = 0; process->control_fd >= 0 && i < REPORTS_PER_TURN; i++) {
        HandoffReport report;
        const int r = handoff_receive_report(process->control_fd, &report);
        if (r == -EAGAIN)
            return;
        if (r < 0)
            fd_close(&process->control_fd);
        else if (report.verb != HANDOFF_REQUEST)
            handle_answer(node, process, report.verb == HANDOFF_REFUSE ? report.text : NULL);
        else if (process->role != ROLE_BRIDGE)
            demand(node, role_domain(process->role), report.text, now);
    }
}

static void start(Node *node, Process *process, uint64_t now) {
    if (process->failed && process->service)
        supervise_follow_onrestart(node, process);
    const int r = process_start(node, process, now);
    if (r == 0)
        return;
    char ending[ENDING_SIZE];
    snprintf(ending, sizeof ending, "cannot be started: %s", strerror(-r));
    if (process->role != ROLE_SERVICE)
        restart_fail(node, process, ending);
    if (process->role == ROLE_BRIDGE && node->reload.pending.config)
        reload_answer(node, "the bridge cannot be started");
    handle_failure(node, process, ending, now);
}

/* Does at most one thing to the process, and says whether it did. Lowers `*due` if it must wait. */
static bool advance(Node *node, Process *process, uint64_t now, uint64_t *due) {
    const bool wanted = supervise_wants(node, process);
    if (process->state == PROCESS_DOWN) {
        if (process->removed || (process->role == ROLE_SERVICE && !process->service)) {
            process_free(process);
            return true;
        }
        if (!wanted || !may_start(node, process))
            return false;
        if (now < process->not_before) {
            *due = MIN(*due, process->not_before);
            return false;
        }
        start(node, process, now);
        return true;
    }
    /* An outdated daemon goes on until its turn, as the restart may yet fail. */
    const bool must_stop = process->outdated ? node->stopping : !wanted;
    if (process->state != PROCESS_STOPPING && (must_stop || process->stale) &&
        !carries_any(node, process)) {
        process_stop(process, now);
        return true;
    }
    if (process->state == PROCESS_RUNNING)
        return false;
    if (now >= process->deadline) {
        char name[LABEL_SIZE];
        log_warning("%s takes too long to %s; killing it", label(name, process),
                    process->state == PROCESS_STARTING ? "start" : "stop");
        process_kill(process);
    }
    *due = MIN(*due, process->deadline);
    return false;
}

static bool daemons_are_up(const Node *node) {
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role != ROLE_SERVICE && supervise_wants(node, process) &&
            process->state != PROCESS_RUNNING)
            return false;
    }
    return true;
}

static void announce(Node *node) {
    node->ready = true;
    state_publish_settings(node);
    state_publish(node);
    const HandoffFacts *facts = &node->facts;
    log_info("node %s is ready, on the %s driver%s%s, in %s", node->settings.config->node.name,
             driver_choice_name(facts->driver), *facts->device ? " at " : "", facts->device,
             node->runtime.path);
    reaper_notify(node->reaper_fd, "READY=1");
}

uint64_t supervise_step(Node *node, uint64_t now) {
    uint64_t due = UINT64_MAX;
    for (bool acted = true; acted;) {
        acted = false;
        due = UINT64_MAX;
        if (!node->ready && !node->stopping && daemons_are_up(node))
            announce(node);
        reload_step(node);
        LIST_FOR_EACH (process, &node->processes, Process, link) {
            acted |= advance(node, process, now, &due);
        }
        acted |= restart_step(node, now, &due);
        acted = acted || restart_settle(node);
        node->changed |= acted;
    }
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        service_command_settle(node, process, now, &due);
    }
    reload_settle(node);
    return due;
}
