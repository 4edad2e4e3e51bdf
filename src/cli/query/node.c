#include "cli/query/node.h"
#include "base/file.h"
#include "base/json.h"
#include "base/paths.h"
#include "base/socket.h"
#include "cli/common/timeout.h"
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

static ExitStatus load_config(Node *node) {
    const Invocation *invocation = node->invocation;
    const bool asked = invocation->conf_path || invocation->node_name;
    if (!asked && is_set(RUNTIME_DIR_VARIABLE))
        return EXIT_DONE;
    ConfigError error;
    const int r = config_load(&node->config, invocation->conf_path, invocation->node_name, &error);
    if (r == 0)
        return EXIT_DONE;
    node->config = NULL;
    /* The system's file may be private, and its node is most likely in the usual place. */
    if (r == -EACCES && !asked && !is_set(CONFIG_VARIABLE))
        return EXIT_DONE;
    command_failed("%s", error.text);
    return EXIT_USAGE;
}

int node_locate(Node *node) {
    const char *configured = node->config ? node->config->node.runtime_dir : NULL;
    if (!configured)
        return paths_find_runtime_dir(node->runtime_dir);
    return snprintf(node->runtime_dir, PATH_MAX, "%s", configured) < PATH_MAX ? 0 : -ENAMETOOLONG;
}

ExitStatus node_find(Node *node, const Invocation *invocation) {
    *node = (Node){.invocation = invocation};
    const ExitStatus status = load_config(node);
    if (status != EXIT_DONE)
        return status;
    const int r = node_locate(node);
    return r < 0 ? command_failed("the runtime folder: %s", strerror(-r)) : EXIT_DONE;
}

void node_deinit(Node *node) {
    if (!node->stuck)
        bm_disconnect(node->connection);
    watchdog_disarm();
    config_free(node->config);
    *node = (Node){0};
}

int node_try_connect(Node *node) {
    const Invocation *invocation = node->invocation;
    const int r =
        bm_connect_to(&node->connection, node->runtime_dir, (bm_domain)invocation->domain);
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
    if (r == BM_NAME_NOT_FOUND && node_config(node) && config_find_provider(node->config, name))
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
    char path[PATH_MAX];
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (paths_join(path, node->runtime_dir, RUNTIME_STATE_FILE) < 0 ||
        file_read(path, REPORT_LIMIT, &text) < 0)
        return NULL;
    return json_loadb((const char *)text.data, text.size, 0, NULL);
}

const Config *node_config(Node *node) {
    if (node->config && node->config->path)
        return node->config;
    json_auto_t *state = node_read_state(node);
    const char *path = member_text(state, "conf", NULL);
    Config *config = NULL;
    ConfigError error;
    if (path && config_load(&config, path, member_text(state, "name", NULL), &error) == 0) {
        config_free(node->config);
        node->config = config;
    }
    return node->config;
}

int node_open_bridge(const Node *node, const char *question) {
    AUTO_CLOSE int fd =
        socket_connect(node->runtime_dir, RUNTIME_BRIDGE_SOCKET, SOCK_STREAM | SOCK_NONBLOCK);
    if (fd < 0)
        return fd;
    char line[32];
    const int length = snprintf(line, sizeof line, "%s\n", question);
    const ssize_t sent = socket_send(fd, line, (size_t)length, NULL, 0, 0);
    return sent < 0 ? (int)sent : fd_take(&fd);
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

int node_ask_bridge(const Node *node, const char *question, json_t **answer) {
    *answer = NULL;
    AUTO_CLOSE int fd = node_open_bridge(node, question);
    if (fd < 0)
        return fd;
    const uint64_t timeout =
        DAEMON_TIMEOUT + (strcmp(question, "probe") == 0 ? PROBE_SECONDS * NS_PER_SECOND : 0);
    CLEANUP(buffer_deinit) Buffer text = {0};
    const int r = read_to_end(fd, clock_now() + timeout, &text);
    if (r < 0)
        return r;
    *answer = json_loadb((const char *)text.data, text.size, 0, NULL);
    return *answer ? 0 : -EPROTO;
}

ExitStatus node_call_failed(const Node *node, const char *name) {
    watchdog_disarm();
    json_auto_t *report = NULL;
    node_ask_bridge(node, "status", &report);
    const json_t *failures = json_object_get(report, "failures");
    for (size_t i = json_array_size(failures); i-- > 0;) {
        const json_t *failure = json_array_get(failures, i);
        /* Pids come round again, so an old record may be another process's. */
        if (member_is(failure, "direction", "outgoing") &&
            member_number(failure, "pid") == getpid() &&
            time(NULL) - member_number(failure, "time") <= 2)
            return command_failed("%s: the call to peer %s failed: %s", name,
                                  member_text(failure, "peer", "?"),
                                  member_text(failure, "reason", error_message()));
    }
    return command_failed("%s: %s", name, error_message());
}
