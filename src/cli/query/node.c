#include "cli/query/node.h"
#include "base/json.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/socket.h"
#include "cli/common/format.h"
#include "cli/common/timeout.h"
#include "cli/query/state.h"
#include "config/handoff.h"
#include <poll.h>
#include <string.h>
#include <sys/socket.h>

enum {
    REPORT_LIMIT = 64 * 1024 * 1024,
    PROBE_SECONDS = 4, /* how long the bridge may wait for its peers */
};

static bool is_set(const char *variable) {
    const char *value = getenv(variable);
    return value && *value;
}

int node_locate(Node *node) {
    if (node->searched)
        return 0;
    const char *configured = node->config ? node->config->node.runtime_dir : NULL;
    if (!configured)
        return paths_find_runtime_dir(node->runtime_dir);
    return snprintf(node->runtime_dir, PATH_MAX, "%s", configured) < PATH_MAX ? 0 : -ENAMETOOLONG;
}

static bool is_named(const Node *node, const json_t *state) {
    const char *name = node->invocation->node_name;
    return !name || strcasecmp(member_text(state, "name", name), name) == 0;
}

static bool search(Node *node) {
    const Invocation *invocation = node->invocation;
    node->searched =
        state_find_node(node->runtime_dir, config_choose_path(invocation->conf_path),
                        invocation->node_name, node->config ? node->config->node.name : NULL);
    return node->searched;
}

/* The file is good, but it may have changed since the node started, or be another node's. */
static void follow_conf(Node *node) {
    const Config *config = node->config;
    json_auto_t *state = node_read_state(node);
    if (!config->path || (state && is_named(node, state) && state_has_conf(state, config->path)))
        return;
    const char *name = member_text(state, "name", config->node.name);
    if (search(node))
        log_warning("the node runs in %s, which is not where %s puts it now", node->runtime_dir,
                    config->path);
    else if (is_named(node, state) && strcasecmp(name, config->node.name) != 0)
        log_warning("%s is for node %s, but the node that runs in %s is %s", config->path,
                    config->node.name, node->runtime_dir, name);
}

/* The file cannot be used. What is left of it may still say where the node is. */
static bool find_without_conf(Node *node) {
    const Invocation *invocation = node->invocation;
    const char *path = config_choose_path(invocation->conf_path);
    const bool is_readable = config_load_partial(&node->config, path, invocation->node_name) == 0;
    const bool is_default = !invocation->conf_path && !is_set(CONFIG_VARIABLE);
    json_auto_t *state = node_locate(node) == 0 ? node_read_state(node) : NULL;
    const bool found = (state && is_named(node, state) && state_has_conf(state, path)) ||
                       search(node) || (state && (is_readable || is_default));
    config_free(node->config);
    node->config = NULL;
    node->searched = found;
    return found;
}

ExitStatus node_find(Node *node, const Invocation *invocation) {
    *node = (Node){.invocation = invocation};
    const bool asked = invocation->conf_path || invocation->node_name;
    ConfigError error;
    int r = 0;
    if (asked || !is_set(RUNTIME_DIR_VARIABLE))
        r = config_load(&node->config, invocation->conf_path, invocation->node_name, &error);
    /* The system's file may be private, and its node is most likely in the usual place. */
    const bool is_private = r == -EACCES && !asked && !is_set(CONFIG_VARIABLE);
    if (r < 0 && !is_private) {
        if (!find_without_conf(node)) {
            command_failed("%s", error.text);
            return EXIT_USAGE;
        }
        log_warning("%s; going on with the node that runs in %s", error.text, node->runtime_dir);
    }
    r = node_locate(node);
    if (r < 0)
        return command_failed("the runtime folder: %s", strerror(-r));
    if (node->config)
        follow_conf(node);
    return EXIT_DONE;
}

void node_deinit(Node *node) {
    if (!node->stuck)
        bm_disconnect(node->connection);
    watchdog_disarm();
    config_free(node->config);
    config_free(node->running);
    *node = (Node){0};
}

int node_check_name(const Node *node) {
    const char *wanted = node->invocation->node_name;
    json_auto_t *state = wanted ? node_read_state(node) : NULL;
    if (is_named(node, state))
        return 0;
    return error_set(-ENOENT,
                     "the node in %s is %s, not %s; correct --name, or give each node a "
                     "folder of its own with runtime_dir = run/%%n in [node]",
                     node->runtime_dir, member_text(state, "name", ""), wanted);
}

int node_try_connect(Node *node) {
    const Invocation *invocation = node->invocation;
    const int r =
        node_check_name(node)
            ?: bm_connect_to(&node->connection, node->runtime_dir, (bm_domain)invocation->domain);
    if (r == 0)
        device_end_with_broker(connection_device(node->connection));
    return r == 0 && invocation->android ? bm_set_android(node->connection, invocation->android)
                                         : r;
}

ExitStatus node_open(Node *node, const Invocation *invocation) {
    const ExitStatus status = node_find(node, invocation);
    if (status != EXIT_DONE)
        return status;
    node_expect_broker();
    const int r = node_try_connect(node);
    watchdog_disarm();
    return r < 0 ? command_failed("%s", error_message()) : EXIT_DONE;
}

int node_ping_manager(const Node *node) {
    AUTO_OBJECT bm_object *manager = bm_context_object(node->connection);
    const int r = bm_ping(manager);
    /* Android 4's manager answers a ping with -1, which is an answer all the same. */
    return r == BM_PERMISSION_DENIED ? 0 : r;
}

void node_expect_broker(void) {
    watchdog_arm(2 * DAEMON_TIMEOUT, "the broker does not answer; try `bindermesh doctor`");
}

void node_expect_manager(void) {
    watchdog_arm(2 * DAEMON_TIMEOUT, "the servicemanager does not answer; try `bindermesh doctor`");
}

/* A node's services are most likely of its servicemanager's release. */
static void adopt_dialect(const Node *node) {
    if (connection_dialect_is_chosen(node->connection))
        return;
    const ManagerCache *cache = connection_manager_cache(node->connection);
    json_auto_t *state = node_read_state(node);
    Release release;
    if (cache->foreign && cache->dialect)
        connection_set_dialect(node->connection, cache->dialect);
    else if (release_parse(member_text(state, "android", ""), &release) == 0)
        connection_set_dialect(node->connection, dialect_of(release));
}

ExitStatus node_open_service(Node *node, const Invocation *invocation, bm_object **service) {
    const ExitStatus status = node_open(node, invocation);
    if (status != EXIT_DONE)
        return status;
    const char *name = invocation->argv[0];
    node_expect_manager();
    int r = bm_check_service(node->connection, name, service);
    if (r == BM_NAME_NOT_FOUND && node_config(node) &&
        config_find_provider(node_config(node), invocation->domain, name))
        r = bm_get_service(node->connection, name, service);
    watchdog_disarm();
    if (r == BM_NAME_NOT_FOUND)
        return command_failed("service %s: not found; `bindermesh doctor NAME` tells why", name);
    if (r < 0)
        return command_failed("%s", error_message());
    adopt_dialect(node);
    return EXIT_DONE;
}

json_t *node_read_state(const Node *node) {
    return state_read(node->runtime_dir, RUNTIME_STATE_FILE);
}

const Config *node_config(Node *node) {
    json_auto_t *state = node->running ? NULL : node_read_state(node);
    if (state && is_named(node, state))
        node->running = state_load_config(node->runtime_dir, state);
    return node->running ?: node->config;
}

static int send_line(const Node *node, const char *socket_name, const char *text) {
    AUTO_CLOSE int fd = socket_connect(node->runtime_dir, socket_name, SOCK_STREAM | SOCK_NONBLOCK);
    if (fd < 0)
        return fd;
    CLEANUP(buffer_deinit) Buffer line = {0};
    const ssize_t sent =
        buffer_printf(&line, "%s\n", text) ?: socket_send(fd, line.data, line.size, NULL, 0, 0);
    return sent < 0 ? (int)sent : fd_take(&fd);
}

int node_open_bridge(const Node *node, const char *question) {
    return send_line(node, RUNTIME_BRIDGE_SOCKET, question);
}

static int read_to_end(int fd, uint64_t deadline, Buffer *text) {
    for (;;) {
        struct pollfd readable = {.fd = fd, .events = POLLIN};
        if (poll(&readable, 1, clock_timeout_ms(deadline, clock_now())) == 0)
            return -ETIMEDOUT;
        if (text->size > REPORT_LIMIT || buffer_reserve(text, 65536) < 0)
            return -ENOMEM;
        const ssize_t size = read(fd, text->data + text->size, text->capacity - text->size);
        if (size == 0)
            return 0;
        if (size > 0)
            text->size += (size_t)size;
        else if (errno != EAGAIN && errno != EINTR)
            return -errno;
    }
}

static int query_socket(const Node *node, const char *socket_name, const char *question,
                        uint64_t timeout, json_t **answer) {
    *answer = NULL;
    AUTO_CLOSE int fd = send_line(node, socket_name, question);
    if (fd < 0)
        return fd;
    CLEANUP(buffer_deinit) Buffer text = {0};
    const int r = read_to_end(fd, clock_now() + timeout, &text);
    if (r < 0)
        return r;
    *answer = json_loadb((const char *)text.data, text.size, 0, NULL);
    return *answer ? 0 : -EPROTO;
}

int node_ask_bridge(const Node *node, const char *question, json_t **answer) {
    const uint64_t timeout =
        DAEMON_TIMEOUT + (strcmp(question, "probe") == 0 ? PROBE_SECONDS * NS_PER_SECOND : 0);
    return query_socket(node, RUNTIME_BRIDGE_SOCKET, question, timeout, answer);
}

static int explain_command(const Node *node, int error, uint64_t timeout) {
    json_auto_t *state = node_read_state(node);
    const char *awaited =
        member_text(json_object_get(state, "reload"), "waiting_for", "bindermeshd");
    if (error == -ENOENT && state)
        return error_set(
            -ENOTSUP,
            "the running bindermeshd is too old to take commands; stop it and start it again");
    if (error == -ENOENT || error == -ECONNREFUSED)
        return error_set(error, "no node is running in %s; start bindermeshd", node->runtime_dir);
    if (error == -EACCES)
        return error_set(
            error,
            "no permission: only root and the user who started bindermeshd may give it commands");
    if (error == -ETIMEDOUT)
        return error_set(error,
                         "no outcome after %s, as %s has not answered; the node goes on trying",
                         format_duration(timeout).text, awaited);
    if (error == -EPROTO || error == -EPIPE || error == -ECONNRESET)
        return error_set(
            error,
            "bindermeshd hung up: it has ended, is busy, or takes no commands from this user");
    return error_set(error, "cannot reach bindermeshd: %s", strerror(-error));
}

int node_command(const Node *node, json_t *request, uint64_t timeout, json_t **answer) {
    *answer = NULL;
    AUTO_FREE char *text = json_dumps(request, JSON_COMPACT);
    json_decref(request);
    int r = node_check_name(node);
    if (r < 0)
        return r;
    r = text ? query_socket(node, RUNTIME_CONTROL_SOCKET, text, timeout, answer) : -ENOMEM;
    return r < 0 ? explain_command(node, r, timeout) : 0;
}

void node_limit_calls(const char *name, uint64_t timeout) {
    if (timeout == NO_DEADLINE)
        return;
    bm_set_deadline(clock_timeout_ms(timeout, 0));
    /* For what a deadline cannot end, such as opening a FIFO or asking a stopped broker. */
    watchdog_arm(timeout + NS_PER_SECOND, "%s: no answer within %d ms", name,
                 clock_timeout_ms(timeout, 0));
}

ExitStatus node_call_failed(const char *name) {
    watchdog_disarm();
    return command_failed("%s: %s", name, error_message());
}
