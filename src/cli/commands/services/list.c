#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/probe.h"
#include "cli/query/services.h"

static void print_services(const json_t *services) {
    printf("Found %zu services:\n", json_array_size(services));
    size_t index;
    json_t *service;
    json_array_foreach (services, index, service) {
        char address[SERVICE_ADDRESS_SIZE];
        const char *node = member_text(service, "node", NULL);
        printf("%zu\t", index);
        output_line("%s: [%s]%s%s%s", service_address(address, service),
                    member_text(service, "interface", ""), node ? " on " : "", node ? node : "",
                    service_is_lazy(service) ? " (lazy)" : "");
    }
}

static void ask_for_interfaces(Node *node, const json_t *services) {
    json_auto_t *asked = json_array();
    size_t index;
    json_t *service;
    json_array_foreach (services, index, service) {
        if (!service_is_lazy(service))
            json_array_append(asked, service);
    }
    probe_services(node, asked, NS_PER_SECOND);
}

static ExitStatus run_list(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    const ExitStatus status = node_open(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    json_auto_t *services = NULL;
    node_expect_manager();
    const int r = services_list(node.connection, &services);
    watchdog_disarm();
    if (r < 0)
        return command_failed("%s", error_message());
    if (!invocation_option(invocation, "brief"))
        ask_for_interfaces(&node, services);
    if (invocation->json)
        return command_print_json(json_pack("{sO}", "services", services));
    print_services(services);
    return EXIT_DONE;
}

const Command command_list = {
    .name = "list",
    .arguments = "[--brief]",
    .summary = "List the services, each with its interface and node",
    .details =
        "If several nodes have the same name, the service that a look-up returns is shown\n"
        "as NAME, and the others as NAME@NODE. The interface is blank if a service does not\n"
        "answer within a second. It is also blank for a lazy service, because asking would\n"
        "keep that service running.",
    .example = "bindermesh list --json",
    .options = {{"brief", NULL, "do not call the services to ask for their interfaces"}},
    .reports = true,
    .run = run_list,
};
