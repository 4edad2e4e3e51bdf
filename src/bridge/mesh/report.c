/* The mesh's part of the status, as JSON. */
#include "base/clock.h"
#include "base/json.h"
#include "bridge/mesh/mesh-private.h"

static json_t *address_or_null(const Address *address) {
    char text[ADDRESS_TEXT_SIZE];
    return json_text_or_null(address->host ? address_format(text, address) : NULL);
}

static json_t *report_fault(const Fault *fault, time_t time) {
    if (fault->cause == CAUSE_NONE)
        return json_null();
    return json_pack("{ss ss so sI}", "cause", cause_name(fault->cause), "side",
                     fault->remote ? "remote" : "local", "message",
                     json_text_or_null(fault->message), "time", (json_int_t)time);
}

static json_t *report_peer(const MeshPeer *peer, bool with_probe) {
    static const char *const states[] = {
        [PEER_DOWN] = "down", [PEER_RECONNECTING] = "reconnecting", [PEER_CONNECTED] = "connected"};
    static const char *const probes[] = {[PROBE_FAILED] = "failed",
                                         [PROBE_PENDING] = "failed",
                                         [PROBE_ANSWERED] = "answered",
                                         [PROBE_NO_ADDRESS] = "no_address"};
    const PeerMachine *machine = &peer->machine;
    const TlsConnection *connection =
        machine->chosen ? CONTAINER_OF(machine->chosen, TlsConnection, framed) : NULL;
    json_t *report = json_pack(
        "{ss so ss sI so so so so}", "name", peer->config->name, "address",
        address_or_null(&peer->config->address), "state", states[machine->state], "since",
        (json_int_t)peer->since, "remote_address",
        json_text_or_null(connection ? tcp_remote_host(connection->tcp) : NULL), "round_trip_us",
        machine->round_trip ? json_integer((json_int_t)(machine->round_trip / NS_PER_US))
                            : json_null(),
        "certificate_expiry", connection ? json_integer(connection->tls.expiry) : json_null(),
        "last_error", report_fault(&peer->fault, peer->fault_time));
    json_set_number(report, "bytes_sent", peer->bytes_sent);
    json_set_number(report, "bytes_received", peer->bytes_received);
    json_set_number(report, "messages_sent", machine->session.messages_sent);
    json_set_number(report, "messages_received", machine->session.messages_received);
    json_set_number(report, "queued_bytes", outbox_size(&machine->session.outbox));
    json_set_number(report, "sessions", machine->session.n_begun);
    json_set_number(report, "connections", machine->n_connections);
    if (with_probe)
        json_object_set_new(report, "probe", json_string(probes[peer->probe]));
    return report;
}

static json_t *report_refused(const Refused *refused) {
    json_t *report = report_fault(&refused->fault, refused->time);
    json_object_set_new(report, "remote_address", json_text_or_null(refused->host));
    json_object_set_new(report, "claimed_name", json_text_or_null(refused->name));
    json_set_number(report, "count", refused->count);
    return report;
}

json_t *mesh_report(const Mesh *mesh, bool with_probe) {
    json_t *peers = json_array();
    for (size_t i = 0; i < mesh->n_peers; i++)
        json_array_append_new(peers, report_peer(mesh->peers[i], with_probe));
    json_t *refusals = json_array();
    for (size_t i = 0; i < mesh->n_refused; i++)
        json_array_append_new(refusals, report_refused(&mesh->refused[i]));
    json_t *report = json_pack(
        "{ss si so sI so so sI sI}", "node", mesh->config->node.name, "protocol", PROTOCOL_VERSION,
        "listen", address_or_null(&mesh->config->node.listen), "certificate_expiry",
        (json_int_t)mesh->credentials.expiry, "peers", peers, "refusals", refusals,
        "refused_connections", (json_int_t)mesh->refused_connections, "unfinished_handshakes",
        (json_int_t)mesh->n_handshakes);
    json_object_update_new(report, mesh_listener_report(mesh->listener));
    return report;
}
