#include "cli/doctor/doctor.h"
#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/query/state.h"
#include <stdarg.h>

static const struct {
    const char *name;
    Colour colour;
} severities[] = {
    [SEVERITY_OK] = {"ok", COLOUR_GREEN},
    [SEVERITY_NOTE] = {"note", COLOUR_NONE},
    [SEVERITY_WARNING] = {"warning", COLOUR_YELLOW},
    [SEVERITY_FAULT] = {"fault", COLOUR_RED},
};

static void print_finding(const Finding *finding, const char *message) {
    output_text(severities[finding->severity].colour, "%-8s", severities[finding->severity].name);
    output_line("%s%s%s: %s", finding->check, finding->subject ? " " : "",
                finding->subject ? finding->subject : "", message);
    if (finding->cure)
        output_line("        cure: %s", finding->cure);
    fflush(stdout);
}

void doctor_report(Doctor *doctor, Finding finding, const char *format, ...) {
    char message[2 * PATH_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    doctor->n_faults += finding.severity == SEVERITY_FAULT;
    if (!doctor->node->invocation->json)
        print_finding(&finding, message);
    json_array_append_new(
        doctor->findings,
        json_pack("{ss ss so ss? so so}", "verdict", severities[finding.severity].name, "check",
                  finding.check, "subject", json_of_text(finding.subject), "cause", finding.cause,
                  "message", json_of_text(message), "cure", json_of_text(finding.cure)));
}

static ExitStatus run_doctor(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    AUTO_HEALTH Health health;
    ExitStatus status = health_examine(&health, &node, invocation, "probe");
    if (status != EXIT_DONE)
        return status;
    json_auto_t *findings = json_array();
    AUTO_CONFIG Config *edited = NULL;
    if (member_is(json_array_get(health.files, 0), "state", "changed"))
        state_load_conf_file(&edited, health.state, &(ConfigError){0});
    Doctor doctor = {&node, node_config(&node), edited, &health, findings, 0};
    doctor_check_node(&doctor);
    doctor_check_settings(&doctor);
    doctor_check_certificates(&doctor);
    doctor_check_peers(&doctor);
    doctor_check_names(&doctor);
    doctor_check_oneway(&doctor);

    if (invocation->json)
        status = command_print_json(
            json_pack("{sb sO}", "ok", doctor.n_faults == 0, "findings", findings));
    else if (doctor.n_faults == 0)
        puts("No fault found.");
    else
        printf("%u %s found.\n", doctor.n_faults, doctor.n_faults == 1 ? "fault" : "faults");
    return doctor.n_faults > 0 ? EXIT_FAILED : status;
}

const Command command_doctor = {
    .name = "doctor",
    .arguments = "[NAME...]",
    .summary = "Test the node, and say how to fix each fault",
    .details = "Tests the driver, the servicemanager, the certificates and each peer. For each\n"
               "NAME, it also tests whether the service can be found, answers calls, and is\n"
               "exported or imported. It does not need to read the node's private key. The exit\n"
               "status is 1 if it finds a fault.",
    .example = "bindermesh doctor demo.echo",
    .max_arguments = COMMAND_ANY_NUMBER,
    .reports = true,
    .run = run_doctor,
};
