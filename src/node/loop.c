/* The supervisor: setting the node up, and its event loop. */
#include "base/log.h"
#include "base/paths.h"
#include "node/children/reaper.h"
#include "node/driver.h"
#include "node/node.h"
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/random.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

enum {
    POLL_SIGNALS,
    POLL_REAPER,
    POLL_CONTROL,
    POLL_FIRST_PROCESS = POLL_CONTROL + CONTROL_POLL_COUNT,
};

static const ControlCommand control_commands[] = {
    {"reload", reload_command}, {"restart", restart_command}, {"service", service_command}, {0}};

static const char *const daemon_names[] = {
    [ROLE_BROKER] = "broker",
    [ROLE_STORE] = "handle-store",
    [ROLE_VENDOR_STORE] = "vnd-handle-store",
    [ROLE_HARDWARE_STORE] = "hw-handle-store",
    [ROLE_MANAGER] = "servicemanager",
    [ROLE_VENDOR_MANAGER] = "vndservicemanager",
    [ROLE_HARDWARE_MANAGER] = "hwservicemanager",
    [ROLE_BRIDGE] = "bridge",
};

/* A daemon from before a restart that add_daemon has not given its role yet. */
static Process *find_inherited(const Node *node, const char *name) {
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->removed && strcmp(process->name, name) == 0)
            return process;
    }
    return NULL;
}

static int add_daemon(Node *node, Role role, bool is_needed) {
    const char *name = daemon_names[role];
    Process *process = find_inherited(node, name);
    if (!process)
        return !is_needed || process_new(node, role, name) ? 0 : -ENOMEM;
    process->role = role;
    process->removed = !is_needed;
    /* Handle 0 would be nobody's while a store was replaced. */
    if (is_needed && role_is_store(role))
        process->outdated = false;
    list_unlink(&process->link);
    list_append(&node->processes, &process->link);
    return 0;
}

static void move_services_last(Node *node) {
    List services;
    list_init(&services);
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->role != ROLE_SERVICE)
            continue;
        list_unlink(&process->link);
        list_append(&services, &process->link);
    }
    list_move_all(&services, &node->processes);
}

static bool keeps_manager(const Node *node, Role role) {
    if (find_inherited(node, daemon_names[role]))
        return false;
    const HandoffFacts facts = process_facts(node, role);
    const bool present = driver_has_manager(node->settings.config, &facts);
    if (present)
        log_info("%s already has a context manager, which stays", facts.device);
    return present;
}

static int add_processes(Node *node) {
    const NodeConfig *config = &node->settings.config->node;
    node->facts.foreign_manager = !config->servicemanager || keeps_manager(node, ROLE_MANAGER);
    bool needed[] = {
        [ROLE_BROKER] = node->facts.driver == DRIVER_USERSPACE,
        [ROLE_MANAGER] = !node->facts.foreign_manager,
        [ROLE_VENDOR_MANAGER] = config->vndbinder && !keeps_manager(node, ROLE_VENDOR_MANAGER),
        [ROLE_HARDWARE_MANAGER] = config->hwbinder && !keeps_manager(node, ROLE_HARDWARE_MANAGER),
        [ROLE_BRIDGE] = true,
    };
    for (Role store = ROLE_STORE; role_is_store(store); store++)
        needed[store] =
            needed[store - ROLE_STORE + ROLE_MANAGER] && node->facts.driver == DRIVER_KERNEL;
    for (Role role = 0; role < ARRAY_SIZE(needed); role++)
        if (add_daemon(node, role, needed[role]) < 0)
            return -ENOMEM;
    move_services_last(node);
    return 0;
}

/* What follows from the keys that a reload cannot change. It is done again after each restart. */
static int apply_node_section(Node *node) {
    if (!node->settings.config->node.spin && setenv("BINDERMESH_SPIN", "0", 1) < 0)
        return -errno;
    return add_processes(node);
}

static int set_up(Node *node) {
    HandoffFacts *facts = &node->facts;
    if (getrandom(facts->token, sizeof facts->token, 0) != sizeof facts->token)
        return -errno;
    if (facts->driver == DRIVER_KERNEL && symlink(facts->device, RUNTIME_DEVICE_LINK) < 0)
        return -errno;
    if (facts->driver == DRIVER_USERSPACE &&
        (node->broker_fd = runtime_listen(RUNTIME_BROKER_SOCKET, 0666)) < 0)
        return node->broker_fd;
    return apply_node_section(node) ?: reload_services(node, NULL, node->settings.config);
}

static int set_up_again(Node *node) {
    node->control.commands = control_commands;
    const int r = apply_node_section(node);
    restart_adopt_clients(node);
    return r;
}

/* From the bottom up, so that a service is not blamed for the broker's death. */
static void reap(Node *node, uint64_t now) {
    siginfo_t info = {0};
    while (waitid(P_ALL, 0, &info, WEXITED | WNOHANG | WNOWAIT) == 0 && info.si_pid != 0) {
        bool known = false;
        LIST_FOR_EACH (process, &node->processes, Process, link) {
            int status = 0;
            known |= process->pid == info.si_pid;
            if (process->pid && waitpid(process->pid, &status, WNOHANG) > 0)
                supervise_exit(node, process, status, now);
        }
        int status = 0;
        if (!known && waitpid(info.si_pid, &status, WNOHANG) > 0)
            restart_note_exit(node, info.si_pid, status); /* or an orphan that we adopted */
        info.si_pid = 0;
    }
}

static void read_signals(Node *node, int signal_fd) {
    struct signalfd_siginfo signal;
    while (read(signal_fd, &signal, sizeof signal) == sizeof signal) {
        if (signal.ssi_signo == SIGHUP)
            node->reload.requested = true;
        else if (signal.ssi_signo != SIGCHLD)
            supervise_stop(node, EXIT_SUCCESS);
    }
}

static int watch(Buffer *fds, int fd) {
    return buffer_append(fds, &(struct pollfd){.fd = fd, .events = POLLIN}, sizeof(struct pollfd));
}

static int wait_for_events(Node *node, int signal_fd, uint64_t due) {
    CLEANUP(buffer_deinit) Buffer watched = {0};
    struct pollfd control_fds[CONTROL_POLL_COUNT];
    const uint64_t control_due = control_prepare(&node->control, control_fds, clock_now());
    due = MIN(due, control_due);
    int r = watch(&watched, signal_fd) ?: watch(&watched, node->reaper_fd) ?: buffer_append(&watched, control_fds, sizeof control_fds);
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        const bool is_service = process->role == ROLE_SERVICE;
        r = r ?: watch(&watched, is_service ? process->output.read_fd : process->control_fd);
    }
    if (r < 0)
        return r;
    struct pollfd *fds = (struct pollfd *)watched.data;
    if (poll(fds, watched.size / sizeof *fds, clock_timeout_ms(due, clock_now())) < 0)
        return errno == EINTR ? 0 : -errno;
    if (fds[POLL_REAPER].revents)
        return -EOWNERDEAD;

    const uint64_t now = clock_now();
    control_handle(&node->control, &fds[POLL_CONTROL], now);
    const struct pollfd *next = &fds[POLL_FIRST_PROCESS];
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        const bool readable = next++->revents != 0;
        if (readable && process->role == ROLE_SERVICE)
            output_forward(&process->output, process->name);
        else if (readable)
            supervise_reports(node, process, now);
        if (next == fds + watched.size / sizeof *fds)
            break; /* a reload has just added the rest */
    }
    if (fds[POLL_SIGNALS].revents) {
        read_signals(node, signal_fd);
        reap(node, now);
    }
    return 0;
}

static bool all_are_down(const Node *node) {
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (process->state != PROCESS_DOWN)
            return false;
    }
    return true;
}

static int serve(Node *node, int signal_fd) {
    for (;;) {
        const uint64_t due = supervise_step(node, clock_now());
        if (node->stopping && all_are_down(node))
            return 0;
        if (node->ready && node->changed)
            state_publish(node);
        node->changed = false;
        const int r = wait_for_events(node, signal_fd, due);
        if (r < 0)
            return r;
    }
}

int node_run(Node *node, int signal_fd) {
    const int r = (node->ready ? set_up_again(node) : control_open(&node->control, control_commands) ?: set_up(node)) ?: serve(node, signal_fd);
    /* Top down, so that nothing lives to see its ground go and to say goodbye to peers. */
    for (List *link = node->processes.previous; link != &node->processes; link = link->previous)
        if (CONTAINER_OF(link, Process, link)->pid)
            process_kill(CONTAINER_OF(link, Process, link));
    reaper_sweep();
    if (r == -EOWNERDEAD)
        log_error("bindermeshd was killed; its processes have been ended");
    else if (r < 0)
        log_error("cannot run the node: %s", strerror(-r));
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        process_free(process);
    }
    control_close(&node->control);
    settings_deinit(&node->reload.pending);
    restart_deinit(&node->restart);
    fd_close(&node->broker_fd);
    fd_close(&node->status_fd);
    return r < 0 ? EXIT_FAILURE : node->status;
}
