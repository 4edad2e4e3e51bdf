/* `bindermesh service start`, `stop` and `restart`. */
#include "base/json.h"
#include "base/log.h"
#include "base/procfs.h"
#include "node/node.h"
#include <stdio.h>

/* A service does not say when it is ready. One that lives this long has at least found its files.
 */
#define SETTLING_TIME (250 * NS_PER_MS)

static void answer(Node *node, Process *process, const char *error) {
    if (list_is_empty(&process->clients))
        return;
    state_publish(node);
    control_answer_all(&process->clients, error);
}

void service_command(Control *control, ControlClient *client, const json_t *request) {
    Node *node = CONTAINER_OF(control, Node, control);
    const char *action = member_text(request, "action", "");
    const char *name = member_text(request, "name", "");
    const bool stops = strcmp(action, "stop") == 0;
    const bool restarts = strcmp(action, "restart") == 0;
    Process *process = process_find(node, ROLE_SERVICE, name);
    if (!stops && !restarts && strcmp(action, "start") != 0) {
        control_answer(client, "the running bindermeshd does not know that action");
        return;
    }
    if (!process || !process->service) {
        control_answer(client, "this node runs no such [service]");
        return;
    }
    log_info("asked to %s service %s", action, name);
    if (process->held != stops)
        answer(node, process,
               stops ? "another command has stopped it" : "another command has started it");
    list_append(&process->clients, &client->in_command);
    node->changed = true;
    process->held = stops;
    process->demanded = !stops;
    process->backoff = (Backoff){0};
    process->not_before = 0;
    if (restarts && process->state != PROCESS_DOWN) {
        process->stale = true;
        supervise_follow_onrestart(node, process);
    }
}

void service_command_fail(Node *node, Process *process, const char *ending) {
    char error[ENDING_SIZE + 64];
    snprintf(error, sizeof error, "it %s; its last words are in bindermeshd's log", ending);
    if (!process->held)
        answer(node, process, error);
}

void service_command_settle(Node *node, Process *process, uint64_t now, uint64_t *due) {
    if (list_is_empty(&process->clients))
        return;
    if (!process->service) {
        answer(node, process, "a reload has removed it");
    } else if (process->held) {
        if (process->state == PROCESS_DOWN)
            answer(node, process, NULL);
    } else if (process->state == PROCESS_RUNNING && !process->stale) {
        const uint64_t settled = process->started + SETTLING_TIME;
        if (now >= settled && procfs_has_executed(process->pid) && !procfs_is_exiting(process->pid))
            answer(node, process, NULL);
        else
            *due = MIN(*due, now < settled ? settled : now + SETTLING_TIME);
    }
}
