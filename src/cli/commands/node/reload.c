/* `reload` and `restart`, which differ only in what the node does. */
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

static void print_changes(const json_t *answer) {
    const json_t *changes = json_object_get(answer, "changes");
    const bool any = json_array_size(changes) > 0;
    const char *version = member_text(answer, "version", NULL);
    if (version)
        output_line("Restarted as version %s%s", version, any ? ":" : "; no setting has changed.");
    else
        puts(any ? "Reloaded:" : "Reloaded; nothing has changed.");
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

static ExitStatus run_command(const Invocation *invocation) {
    uint64_t timeout = DEFAULT_TIMEOUT;
    AUTO_NODE Node node = {0};
    ExitStatus status =
        invocation_seconds(invocation, "timeout", &timeout) ?: node_find(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    json_auto_t *answer = NULL;
    const int r = node_command(&node, json_pack("{ss}", "command", invocation->command->name),
                               timeout, &answer);
    if (r < 0)
        answer = json_pack("{sb ss so}", "ok", false, "cause",
                           r == -ETIMEDOUT ? "timed_out"
                           : r == -ENOTSUP ? "too_old"
                                           : "unreachable",
                           "error", json_of_text(error_message()));
    json_object_update_missing_new(answer, json_pack("{sn s[]}", "cause", "changes"));

    const bool ok = json_is_true(json_object_get(answer, "ok"));
    if (invocation->json)
        status = command_print_json(json_incref(answer));
    else if (ok)
        print_changes(answer);
    if (ok)
        return status;
    command_failed("%s", member_text(answer, "error", "it failed"));
    return member_is(answer, "cause", "bad_conf") ? EXIT_USAGE : EXIT_FAILED;
}

const Command command_reload = {
    .name = "reload",
    .arguments = "[--timeout SECONDS]",
    .summary = "Make the node reread its conf file and certificates",
    .details = "Waits until every daemon uses the new settings, and prints what has changed. If\n"
               "the node refuses the new settings, it keeps the old ones. The exit status is\n"
               "then 2 for a wrong conf file or certificate, and 1 for any other reason.",
    .example = "sudo bindermesh reload",
    .options = {{"timeout", "SECONDS", "stop waiting after this long (default: 60)"}},
    .reports = true,
    .run = run_command,
};

const Command command_restart = {
    .name = "restart",
    .arguments = "[--timeout SECONDS]",
    .summary = "Restart the node's daemons, using the version now installed",
    .details = "Use this after an upgrade, or to apply a setting that reload refuses. Local\n"
               "programs keep running, their services stay registered, and their calls to each\n"
               "other go on. Calls to and from other hosts fail, and programs must look remote\n"
               "services up again. A [service] is restarted only if its settings have changed.\n"
               "\n"
               "If the new daemons or settings fail, the node goes back to the old ones. The\n"
               "exit status is then 2 for a wrong conf file or certificate, and 1 for any other\n"
               "reason.",
    .example = "sudo bindermesh restart",
    .options = {{"timeout", "SECONDS", "stop waiting after this long (default: 60)"}},
    .reports = true,
    .run = run_command,
};
