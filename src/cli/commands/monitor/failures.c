#include "base/json.h"
#include "base/log.h"
#include "cli/commands/commands.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/query/views.h"
#include <string.h>

static void print_remote(const json_t *failures) {
    if (json_array_size(failures) == 0) {
        puts("No call between hosts has failed.");
        return;
    }
    json_t *table = table_new("TIME PEER SERVICE CODE PID UID REASON");
    size_t index;
    json_t *failure;
    json_array_foreach (failures, index, failure) {
        table_add_row(table);
        table_add_cell(table, COLOUR_NONE, "%s", format_time(member_number(failure, "time")).text);
        table_add_cell(table, COLOUR_NONE, "%s %s",
                       member_is(failure, "direction", "outgoing") ? "to" : "from",
                       member_text(failure, "peer", "?"));
        table_add_cell(table, COLOUR_NONE, "%s", member_text(failure, "service", "-"));
        table_add_cell(table, COLOUR_NONE, "%" PRId64, member_number(failure, "code"));
        table_add_cell(table, COLOUR_NONE, "%" PRId64, member_number(failure, "pid"));
        table_add_cell(table, COLOUR_NONE, "%" PRId64, member_number(failure, "uid"));
        table_add_cell(table, COLOUR_RED, "%s", member_text(failure, "reason", ""));
    }
    table_print(table);
}

static void print_local(const View *view) {
    puts(view->text.size > 0 ? "\nFailed in this host's driver:"
                             : "No call has failed in this host's driver.");
    output_foreign((const char *)view->text.data, view->text.size);
}

static ExitStatus run_failures(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    ExitStatus status = node_open(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    json_auto_t *mesh = NULL;
    const int r = node_ask_bridge(&node, "status", &mesh);
    if (r < 0 && r != -ENOENT)
        return command_failed("cannot ask the bridge: %s", strerror(-r));
    json_t *remote = json_object_get(mesh, "failures");
    AUTO_VIEW View view;
    const bool has_view = view_read(&view, &node, INSPECT_FAILED_TRANSACTION_LOG) == 0;
    if (!has_view)
        log_warning("%s", error_message());

    if (invocation->json)
        return command_print_json(json_pack("{so so}", "failures",
                                            remote ? json_incref(remote) : json_array(), "driver",
                                            has_view ? view_lines(&view) : json_null()));
    print_remote(remote);
    if (has_view)
        print_local(&view);
    return EXIT_DONE;
}

const Command command_failures = {
    .name = "failures",
    .summary = "Show the latest failed calls and their causes",
    .details = "A call between hosts is listed on each host that learned of its failure.",
    .example = "bindermesh failures",
    .reports = true,
    .run = run_failures,
};
