/* One TCP connection, from its first byte through TLS to carrying frames. */
#include "base/clock.h"
#include "bridge/mesh/mesh-private.h"
#include "tls/certificate.h"
#include <errno.h>

/* After so many flushes in a row that are so close together, a connection keeps its buffers. */
#define BUSY_FLUSHES 8
#define BUSY_GAP (10 * NS_PER_MS)

static bool is_busy(const TlsConnection *connection) {
    return connection->close_flushes == BUSY_FLUSHES;
}

static bool is_authenticated(const TlsConnection *connection) {
    return connection->framed.peer != NULL;
}

static int send_ciphertext(TlsConnection *connection) {
    Buffer *output = &connection->tls.output;
    if (output->size == 0)
        return 0;
    const size_t size = output->size;
    const int r = tcp_send(connection->tcp, output);
    if (is_authenticated(connection))
        connection->peer->bytes_sent += size - output->size;
    if (r == 0 && !is_busy(connection))
        buffer_deinit(output);
    return r;
}

static void leave_handshakes(TlsConnection *connection) {
    if (list_is_linked(&connection->entry)) {
        connection->mesh->node.n_handshakes -= connection->serial != 0;
        connection->mesh->n_handshakes -= !connection->dialled;
    }
    list_unlink(&connection->entry);
    loop_timer_stop(&connection->timer);
}

static void destroy(TlsConnection *connection, bool flush) {
    leave_handshakes(connection);
    if (connection->tcp)
        tcp_close(connection->tcp, flush);
    tls_deinit(&connection->tls);
    free(connection);
}

void tls_connection_free(TlsConnection *connection) {
    destroy(connection, false);
}

static void fail(TlsConnection *connection, const Fault *fault) {
    const bool has_alert = connection->tls.output.size > 0 && send_ciphertext(connection) == 0;
    Mesh *mesh = connection->mesh;
    MeshPeer *peer = connection->peer;
    if (is_authenticated(connection)) {
        const bool said_goodbye = connection->framed.state == CONNECTION_CLOSING;
        connection_detach(&connection->framed, fault, loop_now(mesh->loop));
        destroy(connection, has_alert || said_goodbye);
    } else if (connection->dialled) {
        const bool had_connected = connection->serial != 0;
        Fault located;
        fault_set(&located, fault->cause, "%s: %s", connection->address, fault->message);
        located.remote = fault->remote;
        destroy(connection, has_alert);
        mesh_peer_dial_failed(peer, &located, had_connected);
    } else {
        /* One that came and went without a word is a health check or a port scan. */
        if (connection->was_heard || fault->cause != CAUSE_CONNECTION_LOST)
            mesh_note_refusal(mesh, tcp_remote_host(connection->tcp), connection->tls.claimed_name,
                              fault);
        destroy(connection, has_alert);
    }
}

static void on_ended(TcpHandler *handler) {
    TlsConnection *connection = CONTAINER_OF(handler, TlsConnection, handler);
    Fault fault;
    if (connection->serial == 0)
        fault_set(&fault, CAUSE_UNREACHABLE, "cannot connect: nothing listens there, or no route");
    else
        fault_set(&fault, CAUSE_CONNECTION_LOST, "the connection was closed%s",
                  is_authenticated(connection) ? "" : " during the TLS handshake");
    fail(connection, &fault);
}

static void on_timeout(LoopTimer *timer) {
    Fault fault;
    fault_set(&fault, CAUSE_HANDSHAKE_TIMEOUT, "the TLS handshake did not finish within %d s",
              HANDSHAKE_SECONDS);
    fail(CONTAINER_OF(timer, TlsConnection, timer), &fault);
}

static bool admit(Tls *tls, const X509 *certificate, Fault *fault) {
    TlsConnection *connection = CONTAINER_OF(tls, TlsConnection, tls);
    const Mesh *mesh = connection->mesh;
    const char *label = tls->claimed_name ? tls->claimed_name : "another node";
    if (connection->dialled) {
        if (certificate_names(certificate, connection->peer->name))
            return true;
        fault_set(fault, CAUSE_WRONG_NAME, "the certificate there is for %s, not for %s", label,
                  connection->peer->name);
        return false;
    }
    const PeerConfig *listed;
    const size_t count = certificate_find_peers(certificate, mesh->config, &listed);
    if (count == 1)
        connection->peer = mesh->peers[listed - mesh->config->peers];
    else if (count == 0)
        fault_set(fault, CAUSE_NOT_LISTED,
                  "the certificate is for %s, which is not listed as a peer", label);
    else
        fault_set(fault, CAUSE_BAD_CERTIFICATE, "the certificate for %s names several peers",
                  label);
    return count == 1;
}

static int advance_handshake(TlsConnection *connection, Fault *fault) {
    const int r = tls_handshake(&connection->tls, fault);
    if (r == -EAGAIN)
        send_ciphertext(connection);
    if (r < 0)
        return r;
    certificates_free(&connection->peer->chain);
    connection->peer->chain = tls_their_chain(&connection->tls);
    connection->peer->role = tls_their_role(&connection->tls);
    leave_handshakes(connection);
    tcp_confirm(connection->tcp);
    connection_attach(&connection->framed, &connection->peer->machine, connection->serial,
                      loop_now(connection->mesh->loop));
    return 0;
}

static int read_records(TlsConnection *connection, Fault *fault) {
    const uint64_t now = loop_now(connection->mesh->loop);
    uint8_t plain[TLS_RECORD_SIZE];
    ssize_t size;
    while ((size = tls_read(&connection->tls, plain, fault)) > 0)
        connection_receive(&connection->framed, (WireBytes){plain, (size_t)size}, now);
    return (int)size;
}

static void on_received(TcpHandler *handler, WireBytes bytes) {
    TlsConnection *connection = CONTAINER_OF(handler, TlsConnection, handler);
    connection->was_heard |= bytes.size > 0;
    connection->tls.input = bytes;
    Fault fault;
    int r = is_authenticated(connection) ? 0 : advance_handshake(connection, &fault);
    if (r == 0) {
        connection->peer->bytes_received += bytes.size;
        r = read_records(connection, &fault);
    }
    connection->tls.input = (WireBytes){0};
    if (r != -EAGAIN)
        fail(connection, &fault);
}

static void on_connected(TcpHandler *handler) {
    TlsConnection *connection = CONTAINER_OF(handler, TlsConnection, handler);
    Mesh *mesh = connection->mesh;
    connection->serial = ++mesh->n_connections;
    mesh->node.n_handshakes++;
    if (connection->dialled)
        peer_machine_await_handshake(&connection->peer->machine, loop_now(mesh->loop));
    loop_timer_set(&connection->timer, loop_now(mesh->loop) + HANDSHAKE_SECONDS * NS_PER_SECOND);
    Fault fault;
    if (tls_init(&connection->tls, &mesh->credentials,
                 connection->dialled ? TLS_ROLE_CLIENT : TLS_ROLE_SERVER, admit) < 0)
        fail(connection, fault_set(&fault, CAUSE_LIMIT, "out of memory"));
    else if (connection->dialled)
        on_received(handler, (WireBytes){0});
}

static void on_writable(TcpHandler *handler) {
    TlsConnection *connection = CONTAINER_OF(handler, TlsConnection, handler);
    if (is_authenticated(connection))
        loop_task_schedule(&connection->peer->task);
    else
        send_ciphertext(connection);
}

static TlsConnection *tls_connection_new(Mesh *mesh, List *list) {
    TlsConnection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return NULL;
    connection->mesh = mesh;
    connection->handler = (TcpHandler){on_connected, on_received, on_writable, on_ended};
    connection->started_at = loop_now(mesh->loop);
    loop_timer_init(&connection->timer, mesh->loop, on_timeout);
    list_append(list, &connection->entry);
    return connection;
}

/* Refusing the newest instead would let idle connections lock the real peers out. */
TcpHandler *tls_connection_accept(void *context, TcpConnection *tcp) {
    Mesh *mesh = context;
    const size_t limit = SPARE_HANDSHAKES + mesh->n_peers;
    if (mesh->n_handshakes >= limit) {
        Fault fault;
        fault_set(&fault, CAUSE_LIMIT, "more than %zu handshakes are unfinished", limit);
        fail(CONTAINER_OF(mesh->handshakes.next, TlsConnection, entry), &fault);
    }
    TlsConnection *connection = tls_connection_new(mesh, &mesh->handshakes);
    if (!connection)
        return NULL;
    mesh->n_handshakes++;
    connection->tcp = tcp;
    return &connection->handler;
}

int tls_connection_dial(MeshPeer *peer, const char *host) {
    TlsConnection *connection = tls_connection_new(peer->mesh, &peer->dials);
    if (!connection)
        return -ENOMEM;
    const uint16_t port = peer->config->address.port;
    connection->peer = peer;
    connection->dialled = true;
    address_format(connection->address, &(Address){host, port});
    const int r =
        tcp_dial(&connection->tcp, peer->mesh->transport, host, port, &connection->handler);
    if (r < 0)
        tls_connection_free(connection);
    return r;
}

/* 0 when all is sent, -EAGAIN when the TCP connection is full, else the fault. */
static int send_frames(TlsConnection *connection, Fault *fault) {
    Mesh *mesh = connection->mesh;
    for (;;) {
        /* A new connection's greeting shares its message with the end of the handshake. */
        const bool is_backed_up =
            connection->tls.output.size > 0 && connection->framed.state != CONNECTION_NEW;
        if (!is_backed_up) {
            connection_output(&connection->framed, &mesh->frames, loop_now(mesh->loop));
            if (mesh->frames.failed) {
                fault_set(fault, CAUSE_LIMIT, "out of memory");
                return -ENOMEM;
            }
            if (mesh->frames.buffer.size > 0 &&
                tls_write(&connection->tls, wire_writer_bytes(&mesh->frames), fault) < 0)
                return -EPROTO;
            if (connection->tls.output.size == 0)
                return 0;
        }
        const int r = send_ciphertext(connection);
        if (r == -EPIPE)
            fault_set(fault, CAUSE_CONNECTION_LOST, "the connection was closed");
        if (r < 0)
            return r;
    }
}

/* The first heartbeat after a busy time gives the buffers back, so an idle peer costs little. */
static void note_flush(TlsConnection *connection) {
    const uint64_t now = loop_now(connection->mesh->loop);
    const bool was_busy = is_busy(connection);
    connection->close_flushes = now - connection->flushed_at < BUSY_GAP
                                    ? MIN(connection->close_flushes + 1, BUSY_FLUSHES)
                                    : 0;
    connection->flushed_at = now;
    if (is_busy(connection) != was_busy)
        tls_keep_buffers(&connection->tls, !was_busy);
}

void tls_connection_flush(TlsConnection *connection) {
    note_flush(connection);
    Fault fault;
    fault.cause = CAUSE_NONE;
    const int r = send_frames(connection, &fault);
    /* Expiry ends only the connection: the peer may come back with a renewed certificate. */
    if (connection->framed.state == CONNECTION_CLOSING || (r < 0 && r != -EAGAIN) ||
        (time(NULL) > connection->tls.expiry &&
         !tls_verify_again(&connection->tls, &connection->mesh->credentials, &fault)))
        fail(connection, &fault);
}
