#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/node.h"

#define DEFAULT_TIMEOUT (60 * NS_PER_SECOND)

static const char *shown_value(const json_t *change, const char *key) {
    const char *value = member_text(change, key, "(unset)");
    return *value ? value : "(empty)";
}

static void print_changes(const json_t *changes) {
    puts(json_array_size(changes) > 0 ? "Reloaded:" : "Reloaded; nothing has changed.");
    size_t index;
    json_t *change;
    json_array_foreach (changes, index, change) {
        const char *section = member_text(change, "section", "");
        const char *key = member_text(change, "key", NULL);
        if (!key)
            output_line("  [%s] %s", section, member_text(change, "change", ""));
        else if (member_is(change, "change", "replaced"))
            output_line("  [%s] %s: the file has new content", section, key);
        else
            output_line("  [%s] %s: %s -> %s", section, key, shown_value(change, "old"),
                        shown_value(change, "new"));
    }
}

static ExitStatus run_reload(const Invocation *invocation) {
    uint64_t timeout = DEFAULT_TIMEOUT;
    AUTO_NODE Node node = {0};
    ExitStatus status =
        invocation_seconds(invocation, "timeout", &timeout) ?: node_find(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    json_auto_t *answer = NULL;
    const int r = node_command(&node, json_pack("{ss}", "command", "reload"), timeout, &answer);
    if (r < 0)
        answer = json_pack("{sb ss so}", "ok", false, "cause",
                           r == -ETIMEDOUT ? "timed_out" : "unreachable", "error",
                           json_of_text(error_message()));
    json_object_update_missing_new(answer, json_pack("{sn s[]}", "cause", "changes"));

    const bool ok = json_is_true(json_object_get(answer, "ok"));
    if (invocation->json)
        status = command_print_json(json_incref(answer));
    else if (ok)
        print_changes(json_object_get(answer, "changes"));
    if (ok)
        return status;
    command_failed("%s", member_text(answer, "error", "the reload failed"));
    return member_is(answer, "cause", "bad_conf") ? EXIT_USAGE : EXIT_FAILED;
}

const Command command_reload = {
    .name = "reload",
    .arguments = "[--timeout SECONDS]",
    .summary = "Have the node read its files again, and wait for the outcome",
    .details = "It returns once every daemon runs with the new settings, and prints what has\n"
               "changed. If the node refuses them, the old settings stay. The exit status is\n"
               "then 2 for a wrong conf file or certificate, and 1 for any other reason.",
    .example = "sudo bindermesh reload",
    .options = {{"timeout", "SECONDS", "stop waiting after this long (default: 60)"}},
    .reports = true,
    .run = run_reload,
};
