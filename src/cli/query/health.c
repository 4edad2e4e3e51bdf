#include "cli/query/health.h"
#include "base/json.h"
#include "base/thread.h"
#include "cli/common/format.h"
#include "cli/common/timeout.h"
#include "cli/query/files.h"
#include "cli/query/services.h"
#include <string.h>

/* It is on the heap because a stuck thread outlasts the examination. */
typedef struct Examination {
    Invocation invocation;
    Node node;
    Health health;
    _Atomic HealthStage stage;
} Examination;

static int examine_manager(bm_connection *connection, Health *health) {
    int r = manager_hello(connection, HELLO_ASK, RELEASE_DEFAULT, &health->manager);
    health->foreign = r == BM_INVALID_OPERATION;
    if (r == 0 || health->foreign)
        r = manager_find_dialect(connection, &health->dialect);
    return r < 0 ? r : services_list(connection, &health->services);
}

static int examine_in_stages(Examination *examination) {
    int r = node_try_connect(&examination->node);
    if (r < 0)
        return r;
    examination->stage = HEALTH_NO_MANAGER;
    r = node_ping_manager(&examination->node);
    if (r < 0)
        return r;
    examination->stage = HEALTH_NO_DIALECT;
    r = examine_manager(examination->node.connection, &examination->health);
    if (r == 0)
        examination->stage = HEALTH_FINE;
    return r;
}

static void *examine(void *argument) {
    Examination *examination = argument;
    Health *health = &examination->health;
    health->error = examine_in_stages(examination);
    snprintf(health->reason, sizeof health->reason, "%s", health->error ? error_message() : "");
    return NULL;
}

static void examine_binder(Health *health, Node *node) {
    *health = (Health){.error = -ENOMEM, .reason = "out of memory"};
    Examination *examination = calloc(1, sizeof *examination);
    if (!examination)
        return;
    examination->invocation = *node->invocation;
    examination->node.invocation = &examination->invocation;
    memcpy(examination->node.runtime_dir, node->runtime_dir, PATH_MAX);
    pthread_t thread;
    if (thread_start(&thread, 0, examine, examination) < 0) {
        free(examination);
        return;
    }
    if (thread_join_by(thread, clock_now() + DAEMON_TIMEOUT)) {
        *health = examination->health;
        health->stage = examination->stage;
        node->connection = examination->node.connection;
        free(examination);
        return;
    }
    *health = (Health){.stage = examination->stage, .error = BM_TIMED_OUT};
    snprintf(health->reason, sizeof health->reason, "the %s has not answered for %s",
             health->stage == HEALTH_NO_DRIVER ? "broker" : "servicemanager",
             format_duration(DAEMON_TIMEOUT).text);
}

static bool runs_bridge(const json_t *state) {
    size_t index;
    json_t *process;
    json_array_foreach (json_object_get(state, "processes"), index, process) {
        if (member_is(process, "kind", "daemon") && member_is(process, "name", "bridge"))
            return true;
    }
    return false;
}

ExitStatus health_examine(Health *health, Node *node, const Invocation *invocation,
                          const char *question) {
    *health = (Health){0};
    const ExitStatus status = node_find(node, invocation);
    if (status != EXIT_DONE)
        return status;
    examine_binder(health, node);
    if (health->stage == HEALTH_NO_DRIVER && health->error != BM_TIMED_OUT)
        return EXIT_DONE;
    health->state = node_read_state(node);
    health->files = health->state ? files_compare(node->runtime_dir, health->state) : NULL;
    health->mesh_error = node_ask_bridge(node, question, &health->mesh);
    if (health->mesh_error == -ENOENT && !runs_bridge(health->state))
        health->mesh_error = 0;
    return EXIT_DONE;
}

void health_deinit(Health *health) {
    json_decref(health->services);
    json_decref(health->state);
    json_decref(health->files);
    json_decref(health->mesh);
}

const char *health_explain_mesh(const Health *health) {
    switch (health->mesh_error) {
    case -ETIMEDOUT:
    case -EAGAIN:
        return "the bridge does not answer";
    case -EPROTO:
        return "the bridge's answer was cut short";
    case -EACCES:
        return "no permission to ask the bridge";
    default:
        return "the bridge is not running";
    }
}
