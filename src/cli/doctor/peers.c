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
    {"revoked", "revoked", "`crl` keeps it out, as it is meant to; stop bindermeshd on that host",
     "ask whoever keeps the CA why this node was shut out"},
    {"wrong_name", "wrong name", "another node is at that address: correct the `address`",
     "correct this node's `address` in the peer's conf file"},
    {"not_listed", "not listed",
     "if it is to be a member, add a [peer] section for it here and run `bindermesh reload`",
     "add a [peer] section for this node there, and run `bindermesh reload` there"},
    {"protocol_version", "other version", "upgrade the older of the two nodes", NULL},
    {"stopped", "unreachable", "start bindermeshd there", NULL},
};

static bool is_found_here(const json_t *fault, const char *cause) {
    return member_is(fault, "cause", cause) && !member_is(fault, "side", "remote");
}

/* A finding without a cure gets the usual one. */
static void report_fault(Doctor *doctor, Finding finding, const json_t *fault) {
    Cure cure = {.heading = "unreachable", .if_found_here = "run `bindermesh doctor` there too"};
    for (size_t i = 0; i < ARRAY_SIZE(cures); i++)
        if (member_is(fault, "cause", cures[i].cause))
            cure = cures[i];
    finding.cause = member_text(fault, "cause", "unreachable");
    if (!finding.cure)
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
    /* While a connection stands, the last error is that of an earlier one. */
    const json_t *fault =
        member_is(peer, "state", "connected") ? NULL : json_object_get(peer, "last_error");
    const bool is_removed = doctor->edited && !config_find_peer(doctor->edited, finding.subject);
    finding.severity = SEVERITY_FAULT;
    if (is_removed)
        finding.cure = "it is gone from the conf file already: run `bindermesh reload`";
    if (is_found_here(fault, "revoked")) {
        /* This node does what it was told to. */
        finding.severity = SEVERITY_WARNING;
        finding.cure = finding.cure
                           ?: "`crl` keeps it out, as it is meant to; remove its [peer] section "
                              "and run `bindermesh reload`";
    } else if (member_is(peer, "probe", "no_address")) {
        finding.cause = "unreachable";
        finding.cure =
            finding.cure ?: "run `bindermesh doctor` there, or give it an `address` here";
        doctor_report(doctor, finding, "unreachable: it has no address, and has not dialled us");
        return;
    }
    report_fault(doctor, finding, fault);
}

/* Whether the one who was refused has been listed since, or has got in. */
static bool is_settled(const json_t *refusal, const json_t *peers) {
    const char *name = member_text(refusal, "claimed_name", NULL);
    size_t index;
    json_t *peer;
    json_array_foreach (peers, index, peer) {
        if (name ? strcasecmp(name, member_text(peer, "name", "")) != 0
                 : !member_is(peer, "remote_address", member_text(refusal, "remote_address", "?")))
            continue;
        if ((name && is_found_here(refusal, "not_listed")) ||
            (member_is(peer, "probe", "answered") &&
             member_number(peer, "since") >= member_number(refusal, "time")))
            return true;
    }
    return false;
}

static void check_refusal(Doctor *doctor, const json_t *refusal) {
    Finding finding = finding_warning("connection from",
                                      member_text(refusal, "remote_address", NULL), NULL, NULL);
    if (is_found_here(refusal, "not_listed") && doctor->edited &&
        config_find_peer(doctor->edited, member_text(refusal, "claimed_name", "")))
        finding.cure = "it is in the conf file already: run `bindermesh reload`";
    report_fault(doctor, finding, refusal);
}

void doctor_check_peers(Doctor *doctor) {
    const json_t *mesh = doctor->health->mesh;
    if (member_text(mesh, "listen_error", NULL))
        doctor_report(doctor,
                      finding_fault("port", NULL, "bad_address",
                                    "wait for the address to come up, or correct it or --name; "
                                    "behind NAT, set `listen` in [node]"),
                      "%s", member_text(mesh, "listen_error", ""));
    const json_t *peers = json_object_get(mesh, "peers");
    size_t index;
    json_t *item;
    json_array_foreach (peers, index, item) {
        check_peer(doctor, item);
    }
    json_array_foreach (json_object_get(mesh, "refusals"), index, item) {
        if (time(NULL) - member_number(item, "time") <= RECENT_SECONDS && !is_settled(item, peers))
            check_refusal(doctor, item);
    }
}
