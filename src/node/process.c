/* One supervised process: starting it, signalling it, and clearing up after it. */
#include "attach/attach.h"
#include "base/log.h"
#include "node/children/spawn.h"
#include "node/driver.h"
#include "node/node.h"
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>

#define START_TIMEOUT (60 * NS_PER_SECOND)
#define SUCCESSION_TIMEOUT_MS 20000
#define SERVICE_STOP_TIMEOUT (5 * NS_PER_SECOND)
#define DAEMON_STOP_TIMEOUT (10 * NS_PER_SECOND)

Process *process_new(Node *node, Role role, const char *name) {
    Process *process = malloc(sizeof *process);
    if (!process)
        return NULL;
    *process =
        (Process){.role = role, .control_fd = -1, .succession_fd = -1, .output = OUTPUT_CLOSED};
    snprintf(process->name, sizeof process->name, "%s", name);
    list_init(&process->clients);
    list_append(&node->processes, &process->link);
    return process;
}

void process_free(Process *process) {
    list_unlink(&process->link);
    control_answer_all(&process->clients, "the node runs the service no more");
    fd_close(&process->succession_fd);
    fd_close(&process->control_fd);
    output_close(&process->output);
    free(process);
}

Process *process_find(const Node *node, Role role, const char *name) {
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role == role && (!name || strcmp(process->name, name) == 0))
            return process;
    }
    return NULL;
}

bool role_is_store(Role role) {
    return role >= ROLE_STORE && role <= ROLE_HARDWARE_STORE;
}

bool role_is_manager(Role role) {
    return role >= ROLE_MANAGER && role <= ROLE_HARDWARE_MANAGER;
}

Domain role_domain(Role role) {
    if (role == ROLE_VENDOR_MANAGER || role == ROLE_VENDOR_STORE)
        return DOMAIN_VNDBINDER;
    return role == ROLE_HARDWARE_MANAGER || role == ROLE_HARDWARE_STORE ? DOMAIN_HWBINDER
                                                                        : DOMAIN_BINDER;
}

HandoffFacts process_facts(const Node *node, Role role) {
    const Config *config = node->settings.config;
    HandoffFacts facts = node->facts;
    facts.drops_capabilities = role == ROLE_BRIDGE;
    facts.become = role == ROLE_BRIDGE ? account_of_bridge(config) : account_of_daemons(config);
    for (Role other = ROLE_VENDOR_MANAGER; other <= ROLE_HARDWARE_MANAGER && role == ROLE_BRIDGE;
         other++)
        facts.other_contexts[role_domain(other)] = process_find(node, other, NULL);
    if (role_domain(role) != DOMAIN_BINDER) {
        driver_locate(&facts, role_domain(role));
        facts.foreign_manager = false;
    }
    return facts;
}

static pid_t launch_service(const Node *node, Process *process) {
    const int r = output_open(&process->output);
    if (r < 0)
        return r;
    return spawn_service(&(ServiceLaunch){
        .command = &process->service->exec,
        .environment = &process->service->environment,
        .directory = process->service->directory,
        .account = account_of_service(node->settings.config, process->service),
        .conf_path = node->settings.config->path,
        .runtime_dir = node->runtime.path,
        .preload = attach_needs_preload(node->runtime.path),
        .attach = process->service->attach,
        .output_fd = process->output.write_fd,
    });
}

static pid_t launch_bridge(Node *node, Process *process, const HandoffFacts *facts) {
    if (node->status_fd < 0)
        node->status_fd = runtime_listen(RUNTIME_BRIDGE_SOCKET, 0666);
    if (node->status_fd < 0)
        return node->status_fd;
    node->reload.asked = node->reload.pending.config != NULL;
    return spawn_daemon(HELPER_BRIDGE, facts, reload_newest(node), node->status_fd,
                        &process->control_fd);
}

static pid_t launch_manager(const Node *node, Process *process, const HandoffFacts *facts) {
    AUTO_CLOSE int journal = runtime_open_journal(facts->domain);
    if (journal < 0)
        return journal;
    return spawn_daemon(HELPER_SERVICEMANAGER, facts, &node->settings, journal,
                        &process->control_fd);
}

static pid_t launch(Node *node, Process *process) {
    const HandoffFacts facts = process_facts(node, process->role);
    switch (process->role) {
    case ROLE_BROKER:
        return spawn_broker(&(BrokerLaunch){node->broker_fd, facts.token, facts.become, -1},
                            &process->succession_fd);
    case ROLE_STORE:
    case ROLE_VENDOR_STORE:
    case ROLE_HARDWARE_STORE:
        return spawn_daemon(HELPER_HANDLE_STORE, &facts, &node->settings, -1, &process->control_fd);
    case ROLE_BRIDGE:
        return launch_bridge(node, process, &facts);
    case ROLE_SERVICE:
        return launch_service(node, process);
    default:
        return launch_manager(node, process, &facts);
    }
}

int process_start(Node *node, Process *process, uint64_t now) {
    process->started = now;
    process->failed = false;
    process->refused = false;
    const pid_t pid = launch(node, process);
    if (pid < 0)
        return pid;
    /* The child does this too; whichever is first, no signal to the group gets lost. */
    setpgid(pid, pid);
    process->pid = pid;
    process->starts++;
    /* The broker's socket listens already, and its clients wait there. */
    process->state = process->control_fd < 0 ? PROCESS_RUNNING : PROCESS_STARTING;
    process->deadline = now + START_TIMEOUT;
    log_info("started %s%s (pid %d)", process->role == ROLE_SERVICE ? "service " : "",
             process->name, pid);
    return 0;
}

/* The successor sends one text, which is empty if it has taken over. */
static int await_successor(pid_t pid, int succession_fd, ConfigError *error) {
    char reason[256] = "";
    const bool is_in_time =
        poll(&(struct pollfd){.fd = succession_fd, .events = POLLIN}, 1, SUCCESSION_TIMEOUT_MS) > 0;
    const ssize_t size = recv(succession_fd, reason, sizeof reason - 1, MSG_DONTWAIT);
    if (size > 0 && !*reason)
        return 0;
    int status = 0;
    char ending[ENDING_SIZE];
    kill(-pid, SIGKILL);
    waitpid(pid, &status, 0);
    if (*reason || !is_in_time)
        snprintf(error->text, sizeof error->text, "cannot take over: %s",
                 *reason ? reason : "it or the old one does not answer");
    else
        snprintf(error->text, sizeof error->text, "%s", spawn_describe_ending(ending, status));
    return -EIO;
}

int process_replace_broker(Node *node, Process *process, ConfigError *error) {
    const HandoffFacts facts = process_facts(node, ROLE_BROKER);
    AUTO_CLOSE int succession_fd = -1;
    const pid_t pid = spawn_broker(
        &(BrokerLaunch){node->broker_fd, facts.token, facts.become, process->succession_fd},
        &succession_fd);
    if (pid < 0) {
        snprintf(error->text, sizeof error->text, "cannot be started: %s", strerror(-pid));
        return pid;
    }
    setpgid(pid, pid);
    const int r = await_successor(pid, succession_fd, error);
    if (r < 0)
        return r;
    fd_close(&process->succession_fd);
    process->succession_fd = fd_take(&succession_fd);
    process->pid = pid;
    process->outdated = false;
    log_info("started %s (pid %d)", process->name, pid);
    return 0;
}

/* The process may have left its group. */
static void send_signal(const Process *process, int number) {
    kill(-process->pid, number);
    if (getpgid(process->pid) != process->pid)
        kill(process->pid, number);
}

void process_stop(Process *process, uint64_t now) {
    process->state = PROCESS_STOPPING;
    process->deadline =
        now + (process->role == ROLE_SERVICE ? SERVICE_STOP_TIMEOUT : DAEMON_STOP_TIMEOUT);
    /* SIGCONT first: later it could cancel the stop by which a leak checker attaches at exit. */
    send_signal(process, SIGCONT);
    send_signal(process, SIGTERM);
}

void process_kill(Process *process) {
    process->deadline = UINT64_MAX;
    send_signal(process, SIGKILL);
}

void process_ended(Process *process) {
    kill(-process->pid, SIGKILL);
    output_flush(&process->output, process->name);
    fd_close(&process->control_fd);
    fd_close(&process->succession_fd);
    process->outdated = false;
    process->state = PROCESS_DOWN;
    process->pid = 0;
    process->stale = false;
    process->dying = false;
    process->unanswered = 0;
}
