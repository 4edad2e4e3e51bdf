/* What the node runs, for the CLI. */
#include "base/file.h"
#include "base/json.h"
#include "base/log.h"
#include "node/node.h"
#include <errno.h>
#include <string.h>

static const char *state_name(const Process *process) {
    static const char *const names[] = {"waiting", "starting", "running", "stopping"};
    const bool dormant = process->state == PROCESS_DOWN && !process->demanded && process->service &&
                         process->service->provides.count > 0;
    return dormant ? "on-demand" : names[process->state];
}

static json_t *path_or_null(const char *path) {
    return json_of_text(path && *path ? path : NULL);
}

static json_t *describe_processes(const Node *node) {
    json_t *list = json_array();
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role == ROLE_BRIDGE && !node->settings.config->tls.ca)
            continue;
        json_array_append_new(list,
                              json_pack("{ss ss ss so si}", "name", process->name, "kind",
                                        process->role == ROLE_SERVICE ? "service" : "daemon",
                                        "state", state_name(process), "pid",
                                        process->pid ? json_integer(process->pid) : json_null(),
                                        "restarts", (int)MAX(process->starts, 1U) - 1));
    }
    return list;
}

void state_publish(const Node *node) {
    const Config *config = node->settings.config;
    json_t *state = json_pack(
        "{ss si so ss so ss ss so}", "name", config->node.name, "pid", node->reaper_pid, "conf",
        path_or_null(config->path), "driver", driver_choice_name(node->facts.driver), "device",
        path_or_null(node->facts.device), "manager",
        node->facts.foreign_manager ? "foreign" : "own", "android",
        release_name(config->node.android), "processes", describe_processes(node));
    AUTO_FREE char *text = json_dumps(state, JSON_COMPACT);
    json_decref(state);
    const int r =
        text ? file_write(RUNTIME_STATE_FILE, text, strlen(text), 0644, FILE_REFRESH) : -ENOMEM;
    if (r < 0)
        log_warning("cannot write %s/%s: %s", node->runtime.path, RUNTIME_STATE_FILE, strerror(-r));
}
