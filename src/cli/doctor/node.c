/* The doctor's checks of this host: driver, port, servicemanager, processes. */
#include "base/json.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/doctor/doctor.h"
#include "config/address.h"
#include <netdb.h>
#include <string.h>
#include <sys/socket.h>

#define CURE_STUCK "if the process is stopped, send it SIGCONT; otherwise kill it, and it restarts"

/* The driver's explanations are "cause; cure". */
static void report_explained(Doctor *doctor, const char *cause, const char *explanation) {
    const char *split = strstr(explanation, "; ");
    for (const char *at = split; at; at = strstr(at + 1, "; "))
        split = at;
    doctor_report(doctor, finding_fault("driver", NULL, cause, split ? split + 2 : NULL), "%.*s",
                  (int)(split ? (size_t)(split - explanation) : strlen(explanation)), explanation);
}

static const char *cause_of(const DeviceAddress *address, int error) {
    if (error == -EACCES || error == -EPERM)
        return "no_permission";
    if (address->kernel)
        return "no_device";
    const bool absent =
        error == -ENOENT || error == -ENOTDIR || error == -ECONNREFUSED || error == -ECONNRESET;
    return absent ? "not_running" : "driver_error";
}

/* A node that is not running may have been unable to start; these two look for why. */
static void check_configured_device(Doctor *doctor) {
    DeviceAddress address = {.kernel = true};
    snprintf(address.path, sizeof address.path, "%s", doctor->config->node.device);
    Device device;
    const int r = device_open(&device, &address, DEVICE_MAP_SIZE, 0);
    device_close(&device);
    char explanation[DEVICE_EXPLANATION_SIZE];
    if (r < 0)
        report_explained(doctor, cause_of(&address, r), device_explain(explanation, &address, r));
}

static int try_to_listen(const Address *address) {
    const struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_PASSIVE};
    struct addrinfo *found = NULL;
    if (getaddrinfo(address->host, format_number(address->port).text, &hints, &found) != 0)
        return -EADDRNOTAVAIL;
    const int yes = 1;
    AUTO_CLOSE int fd = socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    const bool bound = fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes) == 0 &&
                       bind(fd, found->ai_addr, found->ai_addrlen) == 0;
    const int r = bound ? 0 : -errno;
    freeaddrinfo(found);
    return r;
}

static void check_port(Doctor *doctor) {
    const Address *address = &doctor->config->node.listen;
    char text[ADDRESS_TEXT_SIZE];
    const int r = try_to_listen(address);
    if (r == -EADDRINUSE)
        doctor_report(
            doctor,
            finding_fault("port", address_format(text, address), "port_in_use",
                          "stop the program that has it (`ss -ltnp` names it), or give this "
                          "node another port"),
            "the port is in use by another program");
    else if (r == -EADDRNOTAVAIL)
        doctor_report(
            doctor,
            finding_fault("port", address_format(text, address), "bad_address",
                          "correct the address or --name; behind NAT, set `listen` in [node]"),
            "that is not an address of this host");
}

static void report_no_driver(Doctor *doctor) {
    const Health *health = doctor->health;
    if (health->error == BM_TIMED_OUT) {
        doctor_report(doctor, finding_fault("driver", NULL, "stuck", CURE_STUCK), "%s",
                      health->reason);
        return;
    }
    DeviceAddress address;
    device_locate(&address, doctor->node->runtime_dir, doctor->node->invocation->domain);
    const char *cause = cause_of(&address, health->error);
    report_explained(doctor, cause, health->reason);
    if (!doctor->config || strcmp(cause, "not_running") != 0)
        return;
    if (doctor->config->node.driver == DRIVER_KERNEL)
        check_configured_device(doctor);
    if (doctor->config->node.listen.host)
        check_port(doctor);
}

static void report_no_manager(Doctor *doctor) {
    const Health *health = doctor->health;
    Finding finding = {SEVERITY_FAULT, "servicemanager", NULL, "no_servicemanager",
                       "look in bindermeshd's log for why it does not start"};
    if (health->error == BM_TIMED_OUT) {
        finding.cause = "stuck";
        finding.cure = CURE_STUCK;
    } else if (health->stage == HEALTH_NO_DIALECT) {
        finding.cause = "wrong_dialect";
        finding.cure = "the program at handle 0 is no Android servicemanager: stop it, or give the "
                       "node another device";
    } else if (doctor->node->invocation->domain != DOMAIN_BINDER) {
        finding.cure = "start one; `hwbinder = yes` or `vndbinder = yes` in [node] does";
    } else if (member_is(health->state, "manager", "foreign")) {
        finding.cure =
            "start yours, or let the node start its own: `servicemanager = yes` in [node]";
    }
    doctor_report(doctor, finding, "%s", health->reason);
}

static void check_bad_requests(Doctor *doctor, const ManagerInfo *manager) {
    Finding finding = finding_fault(
        "servicemanager", NULL, "wrong_dialect",
        "start that program with `bindermesh run --android N`, or set `android` in [node]");
    if (manager->bad_request_age_seconds > RECENT_SECONDS)
        finding = (Finding){SEVERITY_NOTE, finding.check, .cause = finding.cause};
    if (manager->n_bad_requests > 0)
        doctor_report(doctor, finding, "wrong dialect: %u %s fitted none; the latest: %s",
                      manager->n_bad_requests,
                      manager->n_bad_requests == 1 ? "request" : "requests", manager->bad_request);
}

static void check_foreign_dialect(Doctor *doctor) {
    const Health *health = doctor->health;
    const char *configured = member_text(health->state, "android", NULL);
    Release release = RELEASE_DEFAULT;
    if (!configured || release_parse(configured, &release) < 0)
        return;
    const Dialect *spoken = health->dialect;
    const Dialect *set = dialect_of(release);
    if (set->token_words != spoken->token_words || set->stability_form != spoken->stability_form ||
        set->codes[METHOD_LIST_SERVICES] != spoken->codes[METHOD_LIST_SERVICES])
        doctor_report(doctor,
                      finding_fault("servicemanager", NULL, "wrong_dialect",
                                    "set `android` in [node] to that servicemanager's release"),
                      "wrong dialect: it speaks as Android %s does, and the node is set to %s",
                      release_name(spoken->release), configured);
}

static void check_processes(Doctor *doctor) {
    size_t index;
    json_t *process;
    json_array_foreach (json_object_get(doctor->health->state, "processes"), index, process) {
        if (member_is(process, "state", "waiting"))
            doctor_report(doctor,
                          finding_fault("process", member_text(process, "name", ""), "restarting",
                                        "its last words are in bindermeshd's log"),
                          "it is not running, and has been restarted %" PRId64 " times",
                          member_number(process, "restarts"));
    }
    if (doctor->health->mesh_error)
        doctor_report(
            doctor,
            finding_fault("bridge", NULL, "no_bridge", "see bindermeshd's log; " CURE_STUCK), "%s",
            health_explain_mesh(doctor->health));
}

void doctor_check_node(Doctor *doctor) {
    const Health *health = doctor->health;
    if (health->stage == HEALTH_NO_DRIVER) {
        report_no_driver(doctor);
        return;
    }
    DeviceAddress address;
    device_locate(&address, doctor->node->runtime_dir, doctor->node->invocation->domain);
    doctor_report(doctor, (Finding){.check = "driver"}, "%s %s",
                  address.kernel ? "the kernel's, at" : "userspace, in", address.path);
    if (health->stage == HEALTH_FINE) {
        doctor_report(
            doctor, (Finding){.check = "servicemanager"},
            "%s answers as Android %s, and lists %zu names",
            health->foreign ? "Android's" : "the node's own",
            release_name(health->foreign ? health->dialect->release : health->manager.release),
            json_array_size(health->services));
        if (health->foreign)
            check_foreign_dialect(doctor);
        else
            check_bad_requests(doctor, &health->manager);
    } else {
        report_no_manager(doctor);
    }
    check_processes(doctor);
}
