#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/node.h"

static ExitStatus run_check(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    ExitStatus status = node_open(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    const char *name = invocation->argv[0];
    AUTO_OBJECT bm_object *service = NULL;
    node_expect_manager();
    const int r = bm_check_service(node.connection, name, &service);
    watchdog_disarm();
    if (r < 0 && r != BM_NAME_NOT_FOUND)
        return command_failed("%s", error_message());

    if (invocation->json)
        status =
            command_print_json(json_pack("{so sb}", "name", json_of_text(name), "found", r == 0));
    else
        output_line("Service %s: %s", name, r == 0 ? "found" : "not found");
    return r == 0 ? status : EXIT_FAILED;
}

const Command command_check = {
    .name = "check",
    .arguments = "NAME",
    .summary = "Say whether a service has this name, without waiting",
    .details = "The exit status is 1 if no service has the name.",
    .example = "bindermesh check demo.echo@beta",
    .min_arguments = 1,
    .max_arguments = 1,
    .reports = true,
    .run = run_check,
};
