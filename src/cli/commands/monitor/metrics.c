/* The metrics are gathered as JSON families, and then printed in either form. */
#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/query/files.h"
#include "cli/query/health.h"
#include "cli/query/load.h"
#include <string.h>

/* One member of a report's objects, as a metric. A name that ends in _total is a counter. */
typedef struct Metric {
    const char *name;
    const char *key;
    const char *help;
} Metric;

typedef struct Label {
    const char *name;
    const char *key;
} Label;

static const Metric node_metrics[] = {
    {"up", "up", "Whether the driver and the servicemanager answer."},
    {"bridge_up", "bridge_up", "Whether the bridge answers, on a node that has one."},
    {"certificate_expiry_timestamp_seconds", "certificate_expiry",
     "When this node's certificate expires."},
    {"refused_connections_total", "refused_connections", "Incoming connections that failed."},
    {0},
};

static const Metric reload_metrics[] = {
    {"reload_refused", "last_refused", "Whether the latest reload was refused."},
    {"reload_timestamp_seconds", "time", "When the latest reload ended."},
    {"applied_reloads_total", "applied", "Reloads that were applied."},
    {"refused_reloads_total", "refused", "Reloads that were refused."},
    {0},
};

static const Metric file_metrics[] = {
    {"file_differs", "differs", "Whether a conf or TLS file differs from what the node runs with."},
    {0},
};

static const Metric process_metrics[] = {
    {"process_up", "up", "Whether a daemon or configured service is running."},
    {"process_restarts_total", "restarts", "Restarts of a daemon or configured service."},
    {0},
};

static const Metric peer_metrics[] = {
    {"peer_up", "up", "Whether the peer is connected."},
    {"peer_round_trip_seconds", "round_trip", "The round trip of heartbeats."},
    {"peer_certificate_expiry_timestamp_seconds", "certificate_expiry",
     "When the peer's certificate expires."},
    {"peer_sent_bytes_total", "bytes_sent", "Bytes sent to the peer."},
    {"peer_received_bytes_total", "bytes_received", "Bytes received from the peer."},
    {"peer_sent_messages_total", "messages_sent", "Messages sent to the peer."},
    {"peer_received_messages_total", "messages_received", "Messages received from the peer."},
    {"peer_queued_bytes", "queued_bytes", "Bytes that the peer has not acknowledged."},
    {"peer_sessions_total", "sessions", "Sessions begun with the peer."},
    {"peer_connections_total", "connections", "Connections made with the peer."},
    {"peer_sent_calls_total", "calls_sent", "Calls made to the peer's objects."},
    {"peer_received_calls_total", "calls_received", "Calls that came from the peer."},
    {"peer_failed_calls_total", "calls_failed", "Calls to or from the peer that failed."},
    {"peer_calls_in_flight", "calls_in_flight", "Calls to or from the peer that await a reply."},
    {"peer_imported_names", "names_imported", "Names imported from the peer."},
    {"peer_exported_names", "names_exported", "Names exported to the peer."},
    {"peer_imported_objects", "objects_imported", "Objects held of the peer."},
    {"peer_exported_objects", "objects_exported", "Objects that the peer holds."},
    {0},
};

static const Metric name_metrics[] = {
    {"names", "count", "Names that the asking user may list, by the node that serves them."},
    {0},
};

static const Metric service_metrics[] = {
    {"service_calls_total", "calls", "Two-way calls that the service received."},
    {"service_oneway_calls_total", "oneway_calls", "Oneway calls that the service received."},
    {"service_pending_calls", "pending", "Calls that the service has not finished with."},
    {0},
};

static json_t *family_of(json_t *families, const Metric *metric) {
    char name[128];
    snprintf(name, sizeof name, "bindermesh_%s", metric->name);
    const char *last_word = strrchr(name, '_');
    if (!json_object_get(families, name))
        json_object_set_new(families, name,
                            json_pack("{ss ss s[]}", "help", metric->help, "type",
                                      strcmp(last_word, "_total") == 0 ? "counter" : "gauge",
                                      "samples"));
    return json_object_get(families, name);
}

static void add_samples(json_t *families, const Metric *metrics, const Label *labels,
                        const json_t *source) {
    json_auto_t *labelled = json_object();
    for (const Label *label = labels; label->name; label++)
        json_object_set_new(labelled, label->name,
                            json_string(member_text(source, label->key, "")));
    for (const Metric *metric = metrics; metric->name; metric++) {
        json_t *value = json_object_get(source, metric->key);
        if (json_is_number(value))
            json_array_append_new(json_object_get(family_of(families, metric), "samples"),
                                  json_pack("{sO sO}", "labels", labelled, "value", value));
    }
}

static void add_node(json_t *families, const Health *health) {
    json_auto_t *node = json_pack("{si}", "up", health->stage == HEALTH_FINE);
    json_object_update(node, health->mesh);
    if (health->mesh || health->mesh_error)
        json_object_set_new(node, "bridge_up", json_integer(health->mesh != NULL));
    add_samples(families, node_metrics, (const Label[]){{0}}, node);

    size_t index;
    json_t *item;
    json_array_foreach (json_object_get(health->state, "processes"), index, item) {
        json_object_set_new(item, "up", json_integer(member_is(item, "state", "running")));
        add_samples(families, process_metrics,
                    (const Label[]){{"process", "name"}, {"kind", "kind"}, {0}}, item);
    }
    json_array_foreach (json_object_get(health->mesh, "peers"), index, item) {
        const json_t *microseconds = json_object_get(item, "round_trip_us");
        json_object_set_new(item, "up", json_integer(member_is(item, "state", "connected")));
        if (json_is_number(microseconds))
            json_object_set_new(item, "round_trip",
                                json_real(json_number_value(microseconds) / 1e6));
        add_samples(families, peer_metrics, (const Label[]){{"peer", "name"}, {0}}, item);
    }
}

static void add_settings(json_t *families, const Health *health) {
    json_t *reload = json_object_get(health->state, "reload");
    json_object_set_new(reload, "last_refused",
                        json_integer(json_is_string(json_object_get(reload, "error"))));
    add_samples(families, reload_metrics, (const Label[]){{0}}, reload);
    size_t index;
    json_t *file;
    json_array_foreach (health->files, index, file) {
        if (!member_is(file, "state", "unknown"))
            json_object_set_new(file, "differs", json_integer(file_differs(file)));
        add_samples(families, file_metrics, (const Label[]){{"file", "file"}, {0}}, file);
    }
}

static void add_services(json_t *families, const json_t *services) {
    json_auto_t *nodes = json_object();
    const char *node;
    size_t index;
    json_t *item;
    json_array_foreach (services, index, item) {
        add_samples(families, service_metrics,
                    (const Label[]){{"service", "name"}, {"node", "node"}, {0}}, item);
        node = member_text(item, "node", "");
        const json_int_t count = member_number(json_object_get(nodes, node), "count") + 1;
        json_object_set_new(nodes, node, json_pack("{ss sI}", "node", node, "count", count));
    }
    json_object_foreach (nodes, node, item) {
        add_samples(families, name_metrics, (const Label[]){{"node", "node"}, {0}}, item);
    }
}

/* The format can escape only quotes, backslashes and newlines; \xNN stands for the rest. */
static void print_label_value(const char *text) {
    AUTO_FREE char *escaped = output_escape(text, strlen(text));
    for (const char *at = escaped; at && *at; at++) {
        if (*at == '\\' || *at == '"')
            putchar('\\');
        putchar(*at);
    }
}

static void print_sample(const char *name, const json_t *sample) {
    json_t *labels = json_object_get(sample, "labels");
    const char *key;
    json_t *text;
    char separator = '{';
    fputs(name, stdout);
    json_object_foreach (labels, key, text) {
        printf("%c%s=\"", separator, key);
        print_label_value(json_string_value(text));
        putchar('"');
        separator = ',';
    }
    fputs(separator == ',' ? "} " : " ", stdout);
    const json_t *value = json_object_get(sample, "value");
    if (json_is_integer(value))
        printf("%" JSON_INTEGER_FORMAT "\n", json_integer_value(value));
    else
        printf("%.9g\n", json_real_value(value));
}

static void print_families(json_t *families) {
    const char *name;
    json_t *family;
    json_object_foreach (families, name, family) {
        printf("# HELP %s %s\n# TYPE %s %s\n", name, member_text(family, "help", ""), name,
               member_text(family, "type", ""));
        size_t index;
        json_t *sample;
        json_array_foreach (json_object_get(family, "samples"), index, sample) {
            print_sample(name, sample);
        }
    }
}

static ExitStatus run_metrics(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    AUTO_HEALTH Health health;
    ExitStatus status = health_examine(&health, &node, invocation, "status");
    if (status != EXIT_DONE)
        return status;
    /* Where the driver will not tell, those metrics are absent. */
    if (health.stage == HEALTH_FINE && !invocation_option(invocation, "brief"))
        load_measure(&node, health.services);

    json_auto_t *families = json_object();
    add_node(families, &health);
    add_settings(families, &health);
    add_services(families, health.services);
    if (invocation->json)
        status = command_print_json(json_incref(families));
    else
        print_families(families);
    return health.error ? command_failed("%s", health.reason) : status;
}

const Command command_metrics = {
    .name = "metrics",
    .arguments = "[--brief]",
    .summary = "Print the node's counters in Prometheus's text format",
    .details = "If the node is down, it prints bindermesh_up 0 and exits with status 1.",
    .example = "bindermesh metrics | sponge /var/lib/prometheus/node-exporter/bindermesh.prom",
    .options = {{"brief", NULL, "leave out the counters of individual services"}},
    .reports = true,
    .run = run_metrics,
};
