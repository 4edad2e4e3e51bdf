/* What the node runs, for the CLI. */
#include "base/file.h"
#include "base/json.h"
#include "base/log.h"
#include "base/paths.h"
#include "node/node.h"
#include <errno.h>
#include <string.h>

static const char *state_name(const Process *process) {
    static const char *const names[] = {"waiting", "starting", "running", "stopping"};
    const bool awaits_demand = process->state == PROCESS_DOWN && !process->demanded &&
                               process->service && process->service->provides.count > 0;
    if (process->held && process->state == PROCESS_DOWN)
        return "stopped";
    return awaits_demand ? "on-demand" : names[process->state];
}

static json_t *describe_processes(const Node *node) {
    json_t *list = json_array();
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role == ROLE_BRIDGE && !node->settings.config->tls.ca)
            continue;
        json_array_append_new(list,
                              json_pack("{ss ss ss so si so}", "name", process->name, "kind",
                                        process->role == ROLE_SERVICE ? "service" : "daemon",
                                        "state", state_name(process), "pid",
                                        process->pid ? json_integer(process->pid) : json_null(),
                                        "restarts", (int)MAX(process->starts, 1U) - 1,
                                        "last_failure", json_text_or_null(process->ending)));
    }
    return list;
}

static json_t *describe_reload(const Node *node) {
    const Reload *reload = &node->reload;
    return json_pack("{so so sb ss? sI sI}", "time",
                     reload->time ? json_integer(reload->time) : json_null(), "error",
                     json_text_or_null(reload->refusal.text), "in_part", reload->in_part,
                     "waiting_for", reload_awaited(node), "applied", (json_int_t)reload->n_applied,
                     "refused", (json_int_t)reload->n_refused);
}

static json_t *describe_file(const char *kind, const char *path, const Fingerprint *fingerprint,
                             bool with_private) {
    return json_pack("{ss so ss ss?}", "file", kind, "path", json_of_text(path), "stamp",
                     fingerprint->stamp, "digest",
                     with_private || fingerprint->is_public ? fingerprint->digest : NULL);
}

static json_t *describe_files(const Settings *settings, bool with_private) {
    json_t *files =
        json_pack("[o]", describe_file("conf", config_choose_path(settings->config->path),
                                       &settings->conf_fingerprint, with_private));
    for (TlsFile file = 0; file < TLS_FILE_COUNT; file++) {
        const char *path = tls_file_path(settings->config, file);
        if (path)
            json_array_append_new(files,
                                  describe_file(tls_file_key(file), path,
                                                &settings->tls_fingerprints[file], with_private));
    }
    return files;
}

/* Takes `value`. */
static void publish(const Node *node, const char *name, mode_t permissions, json_t *value) {
    AUTO_FREE char *text = json_dumps(value, JSON_COMPACT);
    json_decref(value);
    const int r = text ? file_write(name, text, strlen(text), permissions, FILE_REFRESH) : -ENOMEM;
    if (r < 0)
        log_warning("cannot write %s/%s: %s", node->runtime.path, name, strerror(-r));
}

void state_publish(const Node *node) {
    const Config *config = node->settings.config;
    json_t *state = json_pack(
        "{ss ss sb si so ss so ss ss so so so}", "version", PACKAGE_VERSION, "name",
        config->node.name, "name_is_given", node->source.name != NULL, "pid", node->reaper_pid,
        "conf", json_text_or_null(config->path), "driver", driver_choice_name(node->facts.driver),
        "device", json_text_or_null(node->facts.device), "manager",
        node->facts.foreign_manager ? "foreign" : "own", "android",
        release_name(config->node.android), "processes", describe_processes(node), "reload",
        describe_reload(node), "files", describe_files(&node->settings, false));
    publish(node, RUNTIME_STATE_FILE, 0644, state);
}

static void publish_aliases(const Node *node) {
    const Strings *aliases = &node->settings.config->node.aliases;
    CLEANUP(buffer_deinit) Buffer text = {0};
    int r = 0;
    for (size_t i = 0; r == 0 && i < aliases->count; i++)
        r = buffer_printf(&text, "%s\n", aliases->items[i]);
    if (aliases->count == 0)
        unlink(RUNTIME_ALIASES_FILE);
    else if (r == 0)
        r = file_write(RUNTIME_ALIASES_FILE, text.data, text.size, 0644, FILE_REFRESH);
    if (r < 0)
        log_warning("cannot write %s/" RUNTIME_ALIASES_FILE ": %s", node->runtime.path,
                    strerror(-r));
}

void state_publish_settings(const Node *node) {
    publish_aliases(node);
    CLEANUP(buffer_deinit) Buffer text = {0};
    json_t *settings = config_print(node->settings.config, &text) < 0
                           ? NULL
                           : json_pack("{so so}", "conf", json_of_text((const char *)text.data),
                                       "files", describe_files(&node->settings, true));
    publish(node, RUNTIME_SETTINGS_FILE, 0600, settings);
}
