/* The mesh's part of the status, as JSON. */
#include "base/clock.h"
#include "bridge/mesh/json.h"
#include "bridge/mesh/mesh-private.h"
#include <string.h>

static json_t *text_or_null(const char *text) {
    return text && *text ? json_of_escaped(text) : json_null();
}

static json_t *address_or_null(const Address *address) {
    char text[ADDRESS_TEXT_SIZE];
    return text_or_null(address->host ? address_format(text, address) : NULL);
}

static json_t *report_fault(const Fault *fault, time_t time) {
    if (fault->cause == CAUSE_NONE)
        return json_null();
    return json_pack("{ss ss so sI}", "cause", cause_name(fault->cause), "side",
                     fault->remote ? "remote" : "local", "message", text_or_null(fault->message),
                     "time", (json_int_t)time);
}

static json_t *report_peer(const Remote *remote, bool with_probe) {
    static const char *const states[] = {
        [PEER_DOWN] = "down", [PEER_RECONNECTING] = "reconnecting", [PEER_CONNECTED] = "connected"};
    static const char *const probes[] = {[PROBE_FAILED] = "failed",
                                         [PROBE_PENDING] = "failed",
                                         [PROBE_ANSWERED] = "answered",
                                         [PROBE_NO_ADDRESS] = "no_address"};
    const Peer *peer = &remote->peer;
    const Connection *connection =
        peer->chosen ? CONTAINER_OF(peer->chosen, Connection, line) : NULL;
    json_t *report = json_pack(
        "{ss so ss sI so so so so}", "name", remote->config->name, "address",
        address_or_null(&remote->config->address), "state", states[peer->state], "since",
        (json_int_t)remote->since, "remote_address",
        text_or_null(connection ? pipe_remote_host(connection->pipe) : NULL), "round_trip_us",
        peer->round_trip ? json_integer((json_int_t)(peer->round_trip / NS_PER_US)) : json_null(),
        "certificate_expiry", connection ? json_integer(connection->tls.expiry) : json_null(),
        "last_error", report_fault(&remote->fault, remote->fault_time));
    json_set_number(report, "bytes_sent", remote->bytes_sent);
    json_set_number(report, "bytes_received", remote->bytes_received);
    json_set_number(report, "messages_sent", peer->session.messages_sent);
    json_set_number(report, "messages_received", peer->session.messages_received);
    json_set_number(report, "queued_bytes", outbox_size(&peer->session.outbox));
    json_set_number(report, "sessions", peer->session.n_begun);
    json_set_number(report, "connections", peer->n_connections);
    if (with_probe)
        json_object_set_new(report, "probe", json_string(probes[remote->probe]));
    return report;
}

static json_t *report_refused(const Refused *refused) {
    json_t *report = report_fault(&refused->fault, refused->time);
    json_object_set_new(report, "remote_address", text_or_null(refused->host));
    json_object_set_new(report, "claimed_name", text_or_null(refused->name));
    json_set_number(report, "count", refused->count);
    return report;
}

json_t *mesh_report(const Mesh *mesh, bool with_probe) {
    json_t *peers = json_array();
    for (size_t i = 0; i < mesh->n_remotes; i++)
        json_array_append_new(peers, report_peer(mesh->remotes[i], with_probe));
    json_t *refusals = json_array();
    for (size_t i = 0; i < mesh->n_refused; i++)
        json_array_append_new(refusals, report_refused(&mesh->refused[i]));
    return json_pack("{ss si so sI so so sI sI}", "node", mesh->config->node.name, "protocol",
                     PROTOCOL_VERSION, "listen", address_or_null(&mesh->config->node.listen),
                     "certificate_expiry", (json_int_t)mesh->credentials.expiry, "peers", peers,
                     "refusals", refusals, "refused_connections",
                     (json_int_t)mesh->refused_connections, "unfinished_handshakes",
                     (json_int_t)mesh->n_handshakes);
}
