#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/node.h"

#define DEFAULT_TIMEOUT (60 * NS_PER_SECOND)

/* Those of the node's processes that are services, and have that name unless it is NULL. */
static json_t *select_services(const json_t *state, const char *name) {
    json_t *services = json_array();
    size_t index;
    json_t *process;
    json_array_foreach (json_object_get(state, "processes"), index, process) {
        if (member_is(process, "kind", "service") && (!name || member_is(process, "name", name)))
            json_array_append(services, process);
    }
    return services;
}

static void print_service(const json_t *service) {
    output_text(COLOUR_NONE, "%s: %s", member_text(service, "name", ""),
                member_text(service, "state", ""));
    if (member_number(service, "pid") > 0)
        output_text(COLOUR_NONE, ", pid %" PRId64, member_number(service, "pid"));
    if (member_number(service, "restarts") > 0)
        output_text(COLOUR_NONE, ", restarts: %" PRId64, member_number(service, "restarts"));
    if (member_text(service, "last_failure", NULL))
        output_text(COLOUR_NONE, "; at its last failure it %s",
                    member_text(service, "last_failure", ""));
    putchar('\n');
}

static ExitStatus report(const Invocation *invocation, json_t *services, const char *name) {
    if (invocation->json)
        return command_print_json(json_incref(name ? json_array_get(services, 0) : services));
    for (size_t i = 0; i < json_array_size(services); i++)
        print_service(json_array_get(services, i));
    return EXIT_DONE;
}

static ExitStatus find_services(const Node *node, const char *name, json_t **services) {
    json_auto_t *state = node_read_state(node);
    if (!state)
        return command_failed("no node is running in %s; start bindermeshd", node->runtime_dir);
    if (node_check_name(node) < 0)
        return command_failed("%s", error_message());
    json_decref(*services);
    *services = select_services(state, name);
    if (name && json_array_size(*services) == 0)
        return command_failed("node %s runs no [service %s]; `bindermesh service status` lists "
                              "those that it runs",
                              member_text(state, "name", ""), name);
    return EXIT_DONE;
}

static ExitStatus act(const Node *node, const char *action, const char *name, uint64_t timeout) {
    json_auto_t *answer = NULL;
    json_t *request =
        json_pack("{ss ss so}", "command", "service", "action", action, "name", json_of_text(name));
    if (node_command(node, request, timeout, &answer) < 0)
        return command_failed("%s", error_message());
    if (!json_is_true(json_object_get(answer, "ok")))
        return command_failed("cannot %s service %s: %s", action, name,
                              member_text(answer, "error", ""));
    return EXIT_DONE;
}

static ExitStatus run_service(const Invocation *invocation) {
    const char *action = invocation->argv[0];
    const char *name = invocation->argv[1];
    const bool only_reports = strcmp(action, "status") == 0;
    if (!only_reports && strcmp(action, "start") != 0 && strcmp(action, "stop") != 0 &&
        strcmp(action, "restart") != 0)
        return command_misused(invocation, "expected start, stop, restart or status, not \"%s\"",
                               action);
    if (!only_reports && !name)
        return command_misused(invocation, "the name of a [service] must follow \"%s\"", action);

    uint64_t timeout = DEFAULT_TIMEOUT;
    AUTO_NODE Node node = {0};
    json_auto_t *services = NULL;
    ExitStatus status = invocation_seconds(invocation, "timeout", &timeout)
                            ?: node_find(&node, invocation) ?: find_services(&node, name, &services);
    if (status == EXIT_DONE && !only_reports)
        status = act(&node, action, name, timeout) ?: find_services(&node, name, &services);
    if (status == EXIT_DONE)
        status = report(invocation, services, name);
    if (status == EXIT_DONE && only_reports && name &&
        !member_is(json_array_get(services, 0), "state", "running"))
        return EXIT_FAILED;
    return status;
}

const Command command_service = {
    .name = "service",
    .arguments = "start|stop|restart NAME [--timeout SECONDS]\nstatus [NAME]",
    .summary = "Start, stop or show a [service] program of the conf file",
    .details = "A service that you stop stays stopped until you start it, or until the whole\n"
               "node is stopped and started. `start` and `restart` fail if the program cannot\n"
               "be run or ends at once. `status NAME` exits with 1 unless the service is\n"
               "running.",
    .example = "sudo bindermesh service restart billing\nbindermesh service status",
    .options = {{"timeout", "SECONDS", "stop waiting after this long (default: 60)"}},
    .min_arguments = 1,
    .max_arguments = 2,
    .reports = true,
    .run = run_service,
};
