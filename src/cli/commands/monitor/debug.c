#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/query/views.h"
#include <string.h>

#define VIEW_CHOICES "state|stats|transactions|transaction_log|failed_transaction_log"

static ExitStatus run_debug(const Invocation *invocation) {
    InspectView which = 0;
    while (strcmp(view_names[which], invocation->argv[0]) != 0)
        if (++which == INSPECT_VIEW_COUNT)
            return command_misused(invocation, "there is no view \"%s\"; expected " VIEW_CHOICES,
                                   invocation->argv[0]);
    AUTO_NODE Node node = {0};
    const ExitStatus status = node_find(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    AUTO_VIEW View view;
    if (view_read(&view, &node, which) < 0)
        return command_failed("%s", error_message());

    if (!invocation->json) {
        output_foreign((const char *)view.text.data, view.text.size);
        return EXIT_DONE;
    }
    return command_print_json(json_pack(
        "{ss ss so}", "view", view_names[which], "driver", view.kernel ? "kernel" : "userspace",
        view.kernel ? "lines" : "records", view.kernel ? view_lines(&view) : view_records(&view)));
}

const Command command_debug = {
    .name = "debug",
    .arguments = VIEW_CHOICES,
    .summary = "Show the binder driver's processes, counters or calls",
    .details = "The kernel's driver has files of the same names in debugfs. If the node uses\n"
               "that driver, you need permission to read debugfs. On the userspace driver, root\n"
               "and the daemons' user see every process, and other users see only their own.",
    .example = "bindermesh debug failed_transaction_log",
    .min_arguments = 1,
    .max_arguments = 1,
    .reports = true,
    .run = run_debug,
};
