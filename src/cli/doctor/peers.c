/* The doctor's reading of the bridge's probe: it has just pinged or dialled each peer. */
#include "base/json.h"
#include "cli/common/format.h"
#include "cli/doctor/doctor.h"
#include <time.h>

typedef struct Cure {
    const char *cause;
    const char *heading;
    const char *if_found_here;
    const char *if_told; /* when it is the peer that objects; NULL if the same */
} Cure;

static const Cure cures[] = {
    {"unresolved", "unreachable", "correct its `address`, or this host's name service", NULL},
    {"unreachable", "unreachable",
     "start bindermeshd there; check its `address`, and firewalls on the way", NULL},
    {"handshake_timeout", "unreachable",
     "check that its `address` is bindermesh's port, and that its bridge is not stopped", NULL},
    {"not_tls", "not a node", "another program has that port: correct its `address`", NULL},
    {"wrong_ca", "wrong CA", "give the peer a certificate from this cluster's CA",
     "give this node a certificate from the CA that the peer trusts"},
    {"certificate_dates", "certificate dates", "renew the peer's certificate; check both clocks",
     "renew this node's certificate; check both clocks"},
    {"revoked", "revoked", "issue the peer a new certificate", "issue this node a new certificate"},
    {"wrong_name", "wrong name", "another node is at that address: correct the `address`",
     "correct this node's `address` in the peer's conf file"},
    {"not_listed", "not listed", "add a [peer] section for it here, and send the node SIGHUP",
     "add a [peer] section for this node there, and send that node SIGHUP"},
    {"protocol_version", "other version", "upgrade the older of the two nodes", NULL},
    {"stopped", "unreachable", "start bindermeshd there", NULL},
};

static void report_fault(Doctor *doctor, Finding finding, const json_t *fault) {
    Cure cure = {.heading = "unreachable", .if_found_here = "run `bindermesh doctor` there too"};
    for (size_t i = 0; i < ARRAY_SIZE(cures); i++)
        if (member_is(fault, "cause", cures[i].cause))
            cure = cures[i];
    finding.cause = member_text(fault, "cause", "unreachable");
    finding.cure =
        member_is(fault, "side", "remote") && cure.if_told ? cure.if_told : cure.if_found_here;
    doctor_report(doctor, finding, "%s: %s", cure.heading,
                  member_text(fault, "message", "it does not answer"));
}

static void check_peer(Doctor *doctor, const json_t *peer) {
    Finding finding = {.check = "peer", .subject = member_text(peer, "name", "")};
    if (member_is(peer, "probe", "answered")) {
        doctor_report(doctor, finding, "it answers in %s",
                      format_duration(member_number(peer, "round_trip_us") * 1000).text);
        return;
    }
    finding.severity = SEVERITY_FAULT;
    if (member_is(peer, "probe", "no_address")) {
        finding.cause = "unreachable";
        finding.cure = "run `bindermesh doctor` there, or give it an `address` here";
        doctor_report(doctor, finding, "unreachable: it has no address, and has not dialled us");
        return;
    }
    /* While a connection stands, the last error is that of an earlier one. */
    report_fault(doctor, finding,
                 member_is(peer, "state", "connected") ? NULL
                                                       : json_object_get(peer, "last_error"));
}

void doctor_check_peers(Doctor *doctor) {
    size_t index;
    json_t *item;
    json_array_foreach (json_object_get(doctor->health->mesh, "peers"), index, item) {
        check_peer(doctor, item);
    }
    json_array_foreach (json_object_get(doctor->health->mesh, "refusals"), index, item) {
        if (time(NULL) - member_number(item, "time") <= RECENT_SECONDS)
            report_fault(doctor,
                         (Finding){.severity = SEVERITY_WARNING,
                                   .check = "connection from",
                                   .subject = member_text(item, "remote_address", NULL)},
                         item);
    }
}
