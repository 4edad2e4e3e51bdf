#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/query/files.h"
#include "cli/query/health.h"

static json_t *make_report(const Node *node, const Health *health) {
    json_t *report = json_pack("{s[] s[] s[] s[]}", "files", "processes", "peers", "refusals");
    json_object_update(report, health->mesh);
    json_object_update(report, health->state);
    json_object_del(report, "name");
    json_object_del(report, "name_is_given");
    json_object_set(report, "files", health->files);

    json_int_t local = 0;
    size_t index;
    json_t *service;
    json_array_foreach (health->services, index, service) {
        local += json_is_true(json_object_get(service, "local"));
    }
    const char *own_name = health->manager.node[0] ? health->manager.node : NULL;
    const char *error = health->error        ? health->reason
                        : health->mesh_error ? health_explain_mesh(health)
                                             : NULL;
    json_object_update_new(
        report, json_pack("{so sb so so sI sI}", "node",
                          json_of_text(member_text(health->state, "name", own_name)), "running",
                          health->stage > HEALTH_NO_DRIVER, "error", json_of_text(error),
                          "runtime_dir", json_of_text(node->runtime_dir), "local_names", local,
                          "remote_names", (json_int_t)json_array_size(health->services) - local));
    return report;
}

static void print_node(const json_t *report) {
    output_text(COLOUR_BOLD, "node %s", member_text(report, "node", "without a name"));
    output_line(", in %s", member_text(report, "runtime_dir", ""));
    if (json_object_get(report, "driver")) {
        const char *device = member_text(report, "device", NULL);
        output_line("driver:       %s%s%s", member_text(report, "driver", ""), device ? ", " : "",
                    device ? device : "");
        output_line("manager:      %s, Android %s", member_text(report, "manager", ""),
                    member_text(report, "android", ""));
    }
    output_line("names:        %" PRId64 " local, %" PRId64 " remote",
                member_number(report, "local_names"), member_number(report, "remote_names"));
    if (member_text(report, "listen_error", NULL))
        output_line("listening on: no port yet; %s", member_text(report, "listen_error", ""));
    else
        output_line("listening on: %s", member_text(report, "listen", "no port"));
    if (member_number(report, "certificate_expiry") != 0)
        output_line("certificate:  expires %s",
                    format_date(member_number(report, "certificate_expiry")).text);
}

static void print_settings(const json_t *report) {
    const json_t *reload = json_object_get(report, "reload");
    const char *error = member_text(reload, "error", NULL);
    if (member_number(reload, "time") != 0) {
        output_text(error ? COLOUR_RED : COLOUR_NONE, "last reload:  %s, %s",
                    format_time(member_number(reload, "time")).text, error ?: "applied");
        putchar('\n');
    }
    if (member_text(reload, "waiting_for", NULL))
        output_line("reloading:    waiting for %s", member_text(reload, "waiting_for", ""));
    size_t index;
    json_t *file;
    json_array_foreach (json_object_get(report, "files"), index, file) {
        if (!file_differs(file))
            continue;
        output_text(COLOUR_YELLOW, "not applied:  %s %s %s", member_text(file, "file", ""),
                    member_text(file, "path", ""), file_explain(file));
        putchar('\n');
    }
}

static void print_processes(const json_t *processes) {
    json_t *table = table_new("PROCESS STATE PID RESTARTS");
    size_t index;
    json_t *process;
    json_array_foreach (processes, index, process) {
        const bool well =
            member_is(process, "state", "running") || member_is(process, "state", "on-demand");
        const int64_t pid = member_number(process, "pid");
        table_add_row(table);
        table_add_cell(table, COLOUR_NONE, "%s", member_text(process, "name", ""));
        table_add_cell(table, well ? COLOUR_GREEN : COLOUR_YELLOW, "%s",
                       member_text(process, "state", ""));
        table_add_cell(table, COLOUR_NONE, "%s", pid > 0 ? format_number(pid).text : "-");
        table_add_cell(table, COLOUR_NONE, "%" PRId64, member_number(process, "restarts"));
    }
    table_print(table);
}

static void add_peer(json_t *table, const json_t *peer) {
    const bool timed = json_is_number(json_object_get(peer, "round_trip_us"));
    const int64_t expiry = member_number(peer, "certificate_expiry");
    table_add_row(table);
    table_add_cell(table, COLOUR_NONE, "%s", member_text(peer, "name", ""));
    table_add_cell(table,
                   member_is(peer, "state", "connected") ? COLOUR_GREEN
                   : member_is(peer, "state", "down")    ? COLOUR_RED
                                                         : COLOUR_YELLOW,
                   "%s", member_text(peer, "state", ""));
    table_add_cell(table, COLOUR_NONE, "%s",
                   member_text(peer, "address", member_text(peer, "remote_address", "-")));
    table_add_cell(table, COLOUR_NONE, "%s",
                   timed ? format_duration(member_number(peer, "round_trip_us") * 1000).text : "-");
    table_add_cell(table, COLOUR_NONE, "%s", format_bytes(member_number(peer, "bytes_sent")).text);
    table_add_cell(table, COLOUR_NONE, "%s",
                   format_bytes(member_number(peer, "bytes_received")).text);
    table_add_cell(table, COLOUR_NONE, "%s", expiry ? format_date(expiry).text : "-");
}

static void print_peers(const json_t *peers) {
    json_t *table = table_new("PEER STATE ADDRESS ROUND-TRIP SENT RECEIVED CERT-EXPIRES");
    size_t index;
    json_t *peer;
    json_array_foreach (peers, index, peer) {
        add_peer(table, peer);
    }
    table_print(table);
    json_array_foreach (peers, index, peer) {
        const json_t *fault = json_object_get(peer, "last_error");
        if (json_is_object(fault))
            output_line("last error with %s, %s: %s", member_text(peer, "name", ""),
                        format_time(member_number(fault, "time")).text,
                        member_text(fault, "message", ""));
    }
}

static void print_refusals(const json_t *refusals) {
    size_t index;
    json_t *refusal;
    json_array_foreach (refusals, index, refusal) {
        output_line("refused %s, %s (%" PRId64 " in all): %s",
                    member_text(refusal, "remote_address", "a connection"),
                    format_time(member_number(refusal, "time")).text,
                    member_number(refusal, "count"), member_text(refusal, "message", ""));
    }
}

static void print_report(const json_t *report) {
    static const struct {
        const char *key;
        void (*print)(const json_t *array);
    } parts[] = {
        {"processes", print_processes}, {"peers", print_peers}, {"refusals", print_refusals}};
    print_node(report);
    print_settings(report);
    for (size_t i = 0; i < ARRAY_SIZE(parts); i++) {
        const json_t *array = json_object_get(report, parts[i].key);
        if (json_array_size(array) > 0) {
            putchar('\n');
            parts[i].print(array);
        }
    }
}

static ExitStatus run_status(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    AUTO_HEALTH Health health;
    ExitStatus status = health_examine(&health, &node, invocation, "status");
    if (status != EXIT_DONE)
        return status;
    json_auto_t *report = make_report(&node, &health);
    if (invocation->json)
        status = command_print_json(json_incref(report));
    else if (health.stage > HEALTH_NO_DRIVER || health.state)
        print_report(report);
    const char *error = member_text(report, "error", NULL);
    return error ? command_failed("%s", error) : status;
}

const Command command_status = {
    .name = "status",
    .summary = "Show the node, its processes and its peers",
    .details = "The exit status is 1 if one of this node's daemons does not answer. A peer that\n"
               "is down does not affect the exit status; use `bindermesh doctor` to test peers.",
    .example = "bindermesh status --json",
    .reports = true,
    .run = run_status,
};
