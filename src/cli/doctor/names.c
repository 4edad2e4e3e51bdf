/* The doctor's checks of names: whether they answer, and what keeps them from crossing hosts. */
#include "base/json.h"
#include "cli/common/format.h"
#include "cli/common/timeout.h"
#include "cli/doctor/doctor.h"
#include "cli/query/probe.h"
#include "cli/query/services.h"
#include "client/format/hidl.h"
#include <string.h>

#define CURE_EXPORT "add it to `export` in [mesh] or that [peer], and run `bindermesh reload`"
#define CURE_IMPORT "add it to `import` in [mesh] or that [peer], and run `bindermesh reload`"

enum {
    NAMES_SHOWN = 8
};

/* A name as it was asked for. */
typedef struct Wanted {
    const char *text;
    Domain domain;
    char name[SERVICE_ADDRESS_SIZE];
    char prefixed[CONFIG_PREFIX_SIZE + SERVICE_ADDRESS_SIZE]; /* as in the conf file */
    const char *node;                                         /* NULL: any */
} Wanted;

static Domain doctor_domain(const Doctor *doctor) {
    return doctor->node->invocation->domain;
}

static bool is_local(const json_t *service) {
    return json_is_true(json_object_get(service, "local"));
}

static void report_answer(Doctor *doctor, const char *subject, const json_t *service,
                          Severity if_bad) {
    const char *node = member_text(service, "node", "this host");
    if (json_object_get(service, "round_trip_ns"))
        doctor_report(doctor, (Finding){.check = "name", .subject = subject},
                      "it answers from %s in %s", node,
                      format_duration(member_number(service, "round_trip_ns")).text);
    else if (json_object_get(service, "error"))
        doctor_report(doctor,
                      (Finding){if_bad, "name", subject, "call_failed",
                                "see `bindermesh failures` on both hosts, and `find` in [access]"},
                      "it is listed on %s, but a call fails: %s", node,
                      member_text(service, "error", ""));
    else
        doctor_report(doctor,
                      (Finding){if_bad, "name", subject, "stuck",
                                "its process is stopped, or all its threads are busy"},
                      "it is on %s, but has not answered for %s", node,
                      format_duration(DAEMON_TIMEOUT).text);
}

static size_t count_exports(const Config *config, Domain domain, const char *name) {
    size_t count = 0;
    for (size_t i = 0; i < config->n_peers; i++)
        count += config_matches(&config->peers[i].exports, domain, name);
    return count;
}

static bool can_be_exported(const Doctor *doctor, const json_t *service) {
    return doctor->config && doctor->config->n_peers > 0 && is_local(service) &&
           !member_is(service, "name", MANAGER_NAME) &&
           !name_is_hidl_manager(member_text(service, "name", "")) &&
           !member_is(service, "name", BRIDGE_SERVICE_NAME);
}

static void check_exports(Doctor *doctor, const char *name) {
    const Config *config = doctor->config;
    Finding finding = {SEVERITY_FAULT, "name", name, "not_exported", CURE_EXPORT};
    if (count_exports(config, doctor_domain(doctor), name) == 0) {
        if (doctor->edited && count_exports(doctor->edited, doctor_domain(doctor), name) > 0)
            finding.cure = CURE_APPLY;
        doctor_report(doctor, finding, "it exists here, but is not exported to any peer");
        return;
    }
    finding.severity = SEVERITY_NOTE;
    for (const PeerConfig *peer = config->peers; peer < config->peers + config->n_peers; peer++) {
        const PeerConfig *edited =
            doctor->edited ? config_find_peer(doctor->edited, peer->name) : NULL;
        finding.cure = edited && config_matches(&edited->exports, doctor_domain(doctor), name)
                           ? CURE_APPLY
                           : CURE_EXPORT;
        if (!config_matches(&peer->exports, doctor_domain(doctor), name))
            doctor_report(doctor, finding, "it is not exported to %s", peer->name);
    }
}

static bool holds_text(const json_t *array, const char *text) {
    size_t index;
    json_t *element;
    json_array_foreach (array, index, element) {
        if (json_is_string(element) && strcmp(json_string_value(element), text) == 0)
            return true;
    }
    return false;
}

static bool may_be_on(const Wanted *wanted, const char *node) {
    return !wanted->node || strcasecmp(wanted->node, node) == 0;
}

/* The bridge shows such offers to root and the node's user alone. */
static const char *find_refused_offer(const Doctor *doctor, const Wanted *wanted) {
    size_t index;
    json_t *peer;
    json_array_foreach (json_object_get(doctor->health->mesh, "peers"), index, peer) {
        if (may_be_on(wanted, member_text(peer, "name", "")) &&
            holds_text(json_object_get(peer, "names_not_imported"), wanted->prefixed))
            return member_text(peer, "name", "");
    }
    return NULL;
}

static size_t count_imports(const Config *config, const Wanted *wanted) {
    size_t count = 0;
    for (size_t i = 0; config && i < config->n_peers; i++)
        count += may_be_on(wanted, config->peers[i].name) &&
                 config_matches(&config->peers[i].imports, wanted->domain, wanted->name);
    return count;
}

static void explain_absence(Doctor *doctor, const Wanted *wanted) {
    const Config *config = doctor->config;
    size_t n_peers = 0;
    for (size_t i = 0; config && i < config->n_peers; i++)
        n_peers += may_be_on(wanted, config->peers[i].name);
    const size_t n_importing = count_imports(config, wanted);
    const char *offerer = find_refused_offer(doctor, wanted);
    const Finding not_imported = {
        SEVERITY_FAULT, "name", wanted->text, "not_imported",
        count_imports(doctor->edited, wanted) > n_importing ? CURE_APPLY : CURE_IMPORT};
    Finding not_found = {SEVERITY_FAULT, "name", wanted->text, "not_found",
                         "check its spelling, that its service is running, and [access]"};
    if (config && config_find_provider(config, wanted->domain, wanted->text)) {
        doctor_report(doctor, (Finding){.severity = SEVERITY_NOTE, .check = "name", wanted->text},
                      "it is not running, and starts when it is asked for");
    } else if (offerer) {
        doctor_report(doctor, not_imported, "it exists, but is not imported from %s", offerer);
    } else if (n_peers == 0) {
        doctor_report(doctor, not_found, "not found");
    } else if (n_importing == 0) {
        doctor_report(doctor, not_imported,
                      "it is not on this node, and is not imported: `import` leaves it out");
    } else {
        not_found.cure = "on the node that has it, `bindermesh doctor NAME` tells which";
        doctor_report(doctor, not_found,
                      "not found: it does not exist, is not exported to this node, or is hidden "
                      "from you by [access]");
    }
}

static json_t *find_listed(const Doctor *doctor, const Wanted *wanted) {
    size_t index;
    json_t *service;
    json_array_foreach (doctor->health->services, index, service) {
        if (member_is(service, "name", wanted->name) &&
            may_be_on(wanted, member_text(service, "node", "")))
            return service;
    }
    return NULL;
}

static void check_name(Doctor *doctor, const char *text) {
    const size_t length = name_length_before_node(text);
    Wanted wanted = {.text = text,
                     .domain = doctor_domain(doctor),
                     .node = text[length] ? text + length + 1 : NULL};
    snprintf(wanted.name, sizeof wanted.name, "%.*s", (int)length, text);
    snprintf(wanted.prefixed, sizeof wanted.prefixed, "%s%s", config_prefix(wanted.domain),
             wanted.name);
    json_t *listed = find_listed(doctor, &wanted);
    AUTO_OBJECT bm_object *object = NULL;
    node_expect_manager();
    const bool found = bm_check_service(doctor->node->connection, text, &object) == 0;
    watchdog_disarm();
    if (!found && listed) {
        doctor_report(
            doctor,
            finding_fault("name", text, "no_permission",
                          "add this user or group to `find` in the name's [access] section"),
            "no permission: it is listed, but uid %u may not find it", geteuid());
    } else if (!found) {
        if (!doctor_check_unrestored(doctor, wanted.name))
            explain_absence(doctor, &wanted);
    } else {
        json_auto_t *asked = json_pack(
            "[o]", listed ? json_copy(listed) : json_pack("{so}", "name", json_of_text(text)));
        probe_services(doctor->node, asked, DAEMON_TIMEOUT);
        report_answer(doctor, text, json_array_get(asked, 0), SEVERITY_FAULT);
        if (can_be_exported(doctor, listed))
            check_exports(doctor, wanted.name);
    }
}

/* A ping of the bridges leaves out the last hop, so one service of each peer is called too. */
static void call_each_peer(Doctor *doctor) {
    json_auto_t *nodes = json_object();
    json_auto_t *chosen = json_array();
    size_t index;
    json_t *service;
    json_array_foreach (doctor->health->services, index, service) {
        const char *node = member_text(service, "node", NULL);
        if (node && !is_local(service) && !service_is_lazy(service) &&
            !json_object_get(nodes, node)) {
            json_object_set(nodes, node, json_true());
            json_array_append(chosen, service);
        }
    }
    probe_services(doctor->node, chosen, DAEMON_TIMEOUT);
    json_array_foreach (chosen, index, service) {
        report_answer(doctor, member_text(service, "name", ""), service, SEVERITY_WARNING);
    }
}

static void note_names(Doctor *doctor, const char *cause, const char *what, const char *where,
                       const json_t *names) {
    CLEANUP(buffer_deinit) Buffer list = {0};
    for (size_t i = 0; i < MIN(json_array_size(names), NAMES_SHOWN); i++)
        buffer_printf(&list, "%s%s", i > 0 ? ", " : "",
                      json_string_value(json_array_get(names, i)));
    if (list.data)
        doctor_report(doctor,
                      (Finding){.severity = SEVERITY_NOTE, .check = "names", .cause = cause},
                      "%s %s: %s%s", what, where, (const char *)list.data,
                      json_array_size(names) > NAMES_SHOWN ? ", and more" : "");
}

/* Keeping a name on its host is often what is meant, so these are no faults. */
static void note_names_that_stay(Doctor *doctor) {
    json_auto_t *unexported = json_array();
    size_t index;
    json_t *item;
    json_array_foreach (doctor->health->services, index, item) {
        if (can_be_exported(doctor, item) && count_exports(doctor->config, doctor_domain(doctor),
                                                           member_text(item, "name", "")) == 0)
            json_array_append(unexported, json_object_get(item, "name"));
    }
    note_names(doctor, "not_exported", "not exported to", "any peer", unexported);
    json_array_foreach (json_object_get(doctor->health->mesh, "peers"), index, item) {
        note_names(doctor, "not_imported", "not imported from", member_text(item, "name", ""),
                   json_object_get(item, "names_not_imported"));
    }
}

void doctor_check_names(Doctor *doctor) {
    const Invocation *invocation = doctor->node->invocation;
    if (doctor->health->stage != HEALTH_FINE)
        return;
    for (int i = 0; i < invocation->argc; i++)
        check_name(doctor, invocation->argv[i]);
    if (invocation->argc == 0) {
        doctor_check_unrestored(doctor, NULL);
        call_each_peer(doctor);
        note_names_that_stay(doctor);
    }
}
