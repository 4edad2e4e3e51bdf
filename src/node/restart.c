/*
 * `bindermesh restart`: the installed programs and all the settings come in, or none of them.
 *
 * 1. The installed bindermeshd runs as a child, on trial. It reads the files and tries its helpers.
 * 2. The supervisor executes it, and so keeps its pid and its children.
 * 3. The new supervisor replaces the daemons one at a time. Then it applies the services' settings,
 *    and has the reaper execute it too.
 * 4. If a daemon fails before that, it executes the old bindermeshd again, which was held open.
 * That one puts its own daemons back in the same way.
 */
#include "base/file.h"
#include "base/json.h"
#include "base/log.h"
#include "node/changes.h"
#include "node/children/spawn.h"
#include "node/inheritance.h"
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>

#define TRIAL_TIMEOUT (45 * NS_PER_SECOND)

enum {
    TRIAL_OUTPUT_SIZE = 8 * CONFIG_ERROR_SIZE /* room for any verdict, however it is escaped */
};

void restart_init(Restart *restart) {
    *restart = (Restart){.trial_output = -1};
    list_init(&restart->requested_clients);
    list_init(&restart->clients);
}

void restart_deinit(Restart *restart) {
    fd_close(&restart->trial_output);
    settings_deinit(&restart->former);
    json_object_clear(restart->inheritance); /* main holds it too, and it has the old key */
    json_decref(restart->inheritance);
    restart->inheritance = NULL;
}

bool restart_is_replacing(const Node *node) {
    return node->restart.phase == RESTART_REPLACING || node->restart.phase == RESTART_UNDOING;
}

/* One that is under way may have looked at the files too early, so the client awaits the next. */
void restart_command(Control *control, ControlClient *client, UNUSED const json_t *request) {
    list_append(&CONTAINER_OF(control, Node, control)->restart.requested_clients,
                &client->in_command);
}

static void finish(Node *node, const char *cause, const char *reason) {
    Restart *restart = &node->restart;
    ConfigError error;
    snprintf(error.text, sizeof error.text,
             "restart failed, the old programs and settings stay: %.1900s", reason ?: "");
    restart->phase = RESTART_IDLE;
    restart->is_incomplete = false;
    if (!node->settings.config->tls.ca && node->status_fd >= 0) {
        unlink(RUNTIME_BRIDGE_SOCKET);
        fd_close(&node->status_fd);
    }
    state_publish_settings(node);
    state_publish(node);
    if (reason)
        log_error("%s", error.text);
    else
        log_info("restarted, as version " PACKAGE_VERSION);
    control_set_in_answers(&restart->clients, "cause", json_of_text(cause));
    control_set_in_answers(&restart->clients, "version", json_string(PACKAGE_VERSION));
    control_answer_all(&restart->clients, reason ? error.text : NULL);
    restart_deinit(restart);
}

static json_t *describe_clients(const Node *node, const List *restarting) {
    json_t *clients = json_array();
    for (size_t i = 0; i < CONTROL_MAX_CLIENTS; i++) {
        const ControlClient *client = &node->control.clients[i];
        if (client->state != CLIENT_ASKING && client->state != CLIENT_WAITING)
            continue;
        bool is_restarting = false;
        LIST_FOR_EACH (other, restarting, ControlClient, in_command) {
            is_restarting |= other == client;
        }
        json_array_append_new(
            clients,
            json_pack("{so so sb}", "socket", inheritance_describe_fd(client->fd), "request",
                      json_of_bytes((const char *)client->bytes.data, client->bytes.size),
                      "is_restarting", is_restarting));
    }
    return clients;
}

/* Commands that had no outcome yet begin again. */
static void adopt_clients(Node *node, const json_t *clients) {
    size_t index;
    json_t *described;
    json_array_foreach (clients, index, described) {
        ControlClient *client =
            control_adopt(&node->control, inheritance_adopt_fd(described, "socket"),
                          member_text(described, "request", ""));
        if (client && json_is_true(json_object_get(described, "is_restarting"))) {
            list_unlink(&client->in_command);
            list_append(&node->restart.clients, &client->in_command);
        }
    }
}

/* `fallback` is what the old bindermeshd needs to go on: its programs and its settings. */
static json_t *describe(const Node *node, json_t *fallback) {
    json_auto_t *state = inheritance_describe_node(node);
    const int r =
        json_object_update_new(state, json_pack("{so so}", "fallback", fallback, "clients",
                                                describe_clients(node, &node->restart.clients)));
    return r < 0 ? NULL : json_incref(state);
}

static json_t *describe_fallback(const Node *node, int own_program) {
    return json_pack("{so so so}", "program", inheritance_describe_fd(own_program), "helpers",
                     programs_describe(), "settings",
                     inheritance_describe_settings(&node->settings));
}

static Program installed_program(const Node *node) {
    Program program = {.fd = -1};
    memcpy(program.path, node->program, sizeof program.path);
    return program;
}

static void refuse_program(Node *node, const char *what) {
    ConfigError error;
    snprintf(error.text, sizeof error.text, "%.300s %.1700s", node->program, what);
    finish(node, "bad_program", error.text);
}

static void begin_trial(Node *node, uint64_t now) {
    Restart *restart = &node->restart;
    log_info("restarting");
    list_move_all(&restart->requested_clients, &restart->clients);
    restart->trial_output = memfd_create("trial", MFD_CLOEXEC);
    const pid_t pid = restart->trial_output < 0 ? -errno : spawn_fork();
    if (pid < 0) {
        finish(node, "bad_program", strerror(-pid));
        return;
    }
    if (pid == 0) {
        dup2(restart->trial_output, STDOUT_FILENO);
        dup2(restart->trial_output, STDERR_FILENO);
        const Program program = installed_program(node);
        fputs(strerror(-inheritance_execute_trial(&program,
                                                  describe(node, describe_fallback(node, -1)))),
              stderr);
        _exit(EXIT_CANNOT_RUN);
    }
    restart->phase = RESTART_TRYING;
    restart->awaited = pid;
    restart->deadline = now + TRIAL_TIMEOUT;
}

static const char *read_last_line(int fd, char text[TRIAL_OUTPUT_SIZE]) {
    const off_t room = TRIAL_OUTPUT_SIZE - 1;
    const off_t end = lseek(fd, 0, SEEK_END);
    ssize_t size = pread(fd, text, (size_t)room, MAX(end - room, 0));
    while (size > 0 && text[size - 1] == '\n')
        size--;
    text[MAX(size, 0)] = '\0';
    const char *newline = strrchr(text, '\n');
    return newline ? newline + 1 : text;
}

static void judge_trial(Node *node) {
    Restart *restart = &node->restart;
    char output[TRIAL_OUTPUT_SIZE];
    const char *line = read_last_line(restart->trial_output, output);
    json_auto_t *verdict = json_loads(line, 0, NULL);
    ConfigError error;
    if (member_text(verdict, "error", NULL)) {
        finish(node, member_text(verdict, "cause", NULL), member_text(verdict, "error", ""));
    } else if (restart->wait_status != 0 || !json_is_true(json_object_get(verdict, "ok"))) {
        char ending[ENDING_SIZE];
        snprintf(error.text, sizeof error.text, "cannot take over; it %s%s%.1500s",
                 restart->deadline == UINT64_MAX
                     ? "took too long"
                     : spawn_describe_ending(ending, restart->wait_status),
                 *line ? ": " : "", line);
        refuse_program(node, error.text);
    } else {
        AUTO_CLOSE int own = programs_open_own();
        const Program program = installed_program(node);
        const int r =
            own < 0 ? own
                    : inheritance_execute(&program, describe(node, describe_fallback(node, own)));
        snprintf(error.text, sizeof error.text, "cannot be run: %s", strerror(-r));
        refuse_program(node, error.text);
    }
}

static const json_t *fallback_of(const Node *node) {
    return json_object_get(node->restart.inheritance, "fallback");
}

/* Returns only if the old bindermeshd cannot be executed. Takes `state`. */
static void fall_back(const Node *node, json_t *state, const char *cause, const char *reason) {
    Program former = installed_program(node);
    former.fd = (int)member_number(fallback_of(node), "program");
    json_object_update_new(state,
                           json_pack("{ss so}", "cause", cause, "error", json_of_text(reason)));
    log_error("cannot go back to the old bindermeshd: %s",
              strerror(-inheritance_execute(&former, state)));
}

/* Returns NULL, or the cause of `error`. */
static const char *load(Node *node, ConfigError *error) {
    const Config *former = node->restart.former.config;
    const int r = settings_load_conf(&node->settings, &node->source, error)
                      ?: settings_check_restartable(former, node->settings.config, &node->facts, error)
                      ?: settings_complete(&node->settings, error);
    if (r == 0)
        settings_choose_accounts(node->settings.config, &node->facts);
    return r == 0 ? NULL : r == -EBUSY ? "needs_stop" : "bad_conf";
}

static int load_former(Node *node, Settings *settings, ConfigError *error) {
    return inheritance_adopt_settings(settings, json_object_get(fallback_of(node), "settings"),
                                      error);
}

static const char *try_helpers(const Node *node, ConfigError *error) {
    const Settings *settings = &node->settings;
    Program preload;
    if (node->facts.driver == DRIVER_USERSPACE && programs_find(&preload, HELPER_PRELOAD) < 0) {
        snprintf(error->text, sizeof error->text, "%s is missing",
                 paths_helper_name(HELPER_PRELOAD));
        return "bad_program";
    }
    int r = settings_check_helper(settings, &node->facts, HELPER_SERVICEMANAGER, error);
    if (r == 0)
        r = settings_check_tls(settings, &node->facts, error);
    return r == 0 ? NULL : r == -EINVAL ? "bad_conf" : "bad_program";
}

int restart_try(Node *node, json_t *inheritance) {
    node->restart.inheritance = json_incref(inheritance);
    inheritance_adopt_node(node, inheritance);
    ConfigError error;
    const char *cause = load_former(node, &node->restart.former, &error) < 0
                            ? "bad_program"
                            : load(node, &error) ?: try_helpers(node, &error);
    json_auto_t *verdict = json_pack("{sb ss? so}", "ok", !cause, "cause", cause, "error",
                                     json_of_text(cause ? error.text : NULL));
    restart_deinit(&node->restart);
    return json_dumpfd(verdict, STDOUT_FILENO, JSON_COMPACT) < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

/* Nothing has changed yet, so what was outdated for us is up to date for the old one. */
static void give_back(const Node *node, const char *cause, const char *reason) {
    json_t *state = json_deep_copy(node->restart.inheritance);
    size_t index;
    json_t *process;
    json_array_foreach (json_object_get(state, "processes"), index, process) {
        json_object_del(process, "outdated");
    }
    fall_back(node, state, cause, reason);
}

int restart_resume(Node *node, json_t *inheritance) {
    Restart *restart = &node->restart;
    restart->inheritance = json_incref(inheritance);
    restart->phase = member_text(inheritance, "error", NULL) ? RESTART_UNDOING : RESTART_REPLACING;
    Settings *running = restart->phase == RESTART_UNDOING ? &node->settings : &restart->former;
    inheritance_adopt_node(node, inheritance);
    ConfigError error;
    const char *cause = load_former(node, running, &error) < 0 ? "bad_program"
                        : restart->phase == RESTART_REPLACING  ? load(node, &error)
                                                               : NULL;
    if (cause) {
        if (restart->phase == RESTART_REPLACING)
            give_back(node, cause, error.text);
        log_error("%s", error.text);
        return -EINVAL;
    }
    if (restart->phase == RESTART_UNDOING) {
        programs_adopt(json_object_get(fallback_of(node), "helpers"));
        close((int)member_number(fallback_of(node), "program"));
        settings_choose_accounts(node->settings.config, &node->facts);
    }
    node->ready = true;
    return inheritance_adopt_processes(node, inheritance, running->config);
}

void restart_adopt_clients(Node *node) {
    adopt_clients(node, json_object_get(node->restart.inheritance, "clients"));
}

/* The old programs are not given up on twice: a daemon that fails again is restarted as ever. */
void restart_fail(Node *node, Process *process, const char *reason) {
    Restart *restart = &node->restart;
    ConfigError error;
    snprintf(error.text, sizeof error.text, "the new %s %.1700s", process->name, reason);
    if (restart->phase == RESTART_REPLACING) {
        log_warning("%s; going back to the old programs and settings", error.text);
        fall_back(node, describe(node, json_deep_copy(fallback_of(node))), "daemon_failed",
                  error.text);
        supervise_stop(node, EXIT_FAILURE);
    } else if (restart->phase == RESTART_UNDOING) {
        log_error("the old %s %s", process->name, reason);
        process->outdated = false;
        restart->is_incomplete = true;
    }
}

void restart_note_exit(Node *node, pid_t pid, int wait_status) {
    Restart *restart = &node->restart;
    if (pid != restart->awaited)
        return;
    restart->awaited = 0;
    restart->wait_status = wait_status;
}

/* Says whether it has acted. */
static bool replace(Node *node, Process *process, uint64_t now) {
    if (process->state == PROCESS_STOPPING)
        return false;
    if (process->role != ROLE_BROKER) {
        process->stale = true;
        process->starts--;
        process_stop(process, now);
        return true;
    }
    ConfigError error;
    const pid_t predecessor = process->pid;
    if (process_replace_broker(node, process, &error) == 0)
        node->restart.awaited = predecessor;
    else
        restart_fail(node, process, error.text);
    return true;
}

static void commit(Node *node) {
    Restart *restart = &node->restart;
    if (reload_services(node, restart->former.config, node->settings.config) < 0) {
        restart_fail(node, LIST_FIRST_OF(&node->processes, Process, link), strerror(ENOMEM));
        return;
    }
    restart->phase = RESTART_SETTLING;
    node->reload.refusal.text[0] = '\0';
    programs_release(json_object_get(fallback_of(node), "helpers"));
    close((int)member_number(fallback_of(node), "program"));
    AUTO_CLOSE int own = programs_open_own();
    reaper_replace(node->reaper_fd, own);
    control_set_in_answers(&restart->clients, "changes",
                           changes_between(&restart->former, &node->settings));
}

static void finish_undoing(Node *node) {
    const json_t *inheritance = node->restart.inheritance;
    ConfigError error;
    snprintf(error.text, sizeof error.text, "%.1700s%s", member_text(inheritance, "error", ""),
             node->restart.is_incomplete ? "; an old daemon failed too, so see the log" : "");
    finish(node, member_text(inheritance, "cause", NULL), error.text);
}

static bool replace_next(Node *node, uint64_t now) {
    Restart *restart = &node->restart;
    if (restart->awaited)
        return false;
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role == ROLE_SERVICE)
            continue;
        if (process->outdated)
            return replace(node, process, now);
        const ProcessState wanted = supervise_wants(node, process) ? PROCESS_RUNNING : PROCESS_DOWN;
        if (process->state != wanted && !restart->is_incomplete)
            return false;
    }
    if (restart->phase == RESTART_REPLACING)
        commit(node);
    else
        finish_undoing(node);
    return true;
}

static bool services_have_settled(const Node *node) {
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role == ROLE_SERVICE && (process->stale || !process->service))
            return false;
    }
    return true;
}

static bool await_trial(Node *node, uint64_t now, uint64_t *due) {
    Restart *restart = &node->restart;
    if (!restart->awaited) {
        judge_trial(node);
        return true;
    }
    if (now >= restart->deadline) {
        kill(-restart->awaited, SIGKILL);
        restart->deadline = UINT64_MAX;
    }
    *due = MIN(*due, restart->deadline);
    return false;
}

bool restart_step(Node *node, uint64_t now, uint64_t *due) {
    if (!node->ready || node->stopping)
        return false;
    switch (node->restart.phase) {
    case RESTART_IDLE:
        if (list_is_empty(&node->restart.requested_clients))
            return false;
        begin_trial(node, now);
        return true;
    case RESTART_TRYING:
        return await_trial(node, now, due);
    case RESTART_SETTLING:
        return false;
    default:
        return replace_next(node, now);
    }
}

bool restart_settle(Node *node) {
    if (node->restart.phase != RESTART_SETTLING || !services_have_settled(node))
        return false;
    finish(node, NULL, NULL);
    return true;
}
