/* One TCP connection, from its first byte through TLS to carrying a line. */
#include "base/clock.h"
#include "bridge/mesh/mesh-private.h"
#include "tls/certificate.h"
#include <errno.h>
#include <string.h>

static bool has_line(const Connection *connection) {
    return connection->line.peer != NULL;
}

static int send_ciphertext(Connection *connection) {
    Buffer *output = &connection->tls.output;
    if (output->size == 0)
        return 0;
    const size_t size = output->size;
    const int r = pipe_send(connection->pipe, output);
    if (has_line(connection))
        connection->remote->bytes_sent += size - output->size;
    if (r == 0)
        buffer_deinit(output);
    return r;
}

static void leave_handshakes(Connection *connection) {
    if (!connection->dialled && list_is_linked(&connection->entry))
        connection->mesh->n_handshakes--;
    list_unlink(&connection->entry);
    loop_timer_stop(&connection->timer);
}

static void destroy(Connection *connection, bool flush) {
    leave_handshakes(connection);
    if (connection->pipe)
        pipe_close(connection->pipe, flush);
    tls_deinit(&connection->tls);
    free(connection);
}

void connection_free(Connection *connection) {
    destroy(connection, false);
}

static void fail(Connection *connection, const Fault *fault) {
    const bool has_alert = connection->tls.output.size > 0 && send_ciphertext(connection) == 0;
    Mesh *mesh = connection->mesh;
    Remote *remote = connection->remote;
    if (has_line(connection)) {
        const bool said_goodbye = connection->line.state == LINE_CLOSING;
        line_detach(&connection->line, fault, loop_now(mesh->loop));
        destroy(connection, has_alert || said_goodbye);
    } else if (connection->dialled) {
        const bool had_connected = connection->serial != 0;
        Fault located;
        fault_set(&located, fault->cause, "%s: %s", connection->address, fault->message);
        located.remote = fault->remote;
        destroy(connection, has_alert);
        remote_dial_failed(remote, &located, had_connected);
    } else {
        /* One that came and went without a word is a health check or a port scan. */
        if (connection->was_heard || fault->cause != CAUSE_CONNECTION_LOST)
            mesh_note_refusal(mesh, pipe_remote_host(connection->pipe),
                              connection->tls.claimed_name, fault);
        destroy(connection, has_alert);
    }
}

static void on_ended(PipeOwner *owner) {
    Connection *connection = CONTAINER_OF(owner, Connection, owner);
    Fault fault;
    if (connection->serial == 0)
        fault_set(&fault, CAUSE_UNREACHABLE, "cannot connect: nothing listens there, or no route");
    else
        fault_set(&fault, CAUSE_CONNECTION_LOST, "the connection was closed%s",
                  has_line(connection) ? "" : " during the TLS handshake");
    fail(connection, &fault);
}

static void on_timeout(LoopTimer *timer) {
    Fault fault;
    fault_set(&fault, CAUSE_HANDSHAKE_TIMEOUT, "the TLS handshake did not finish within %d s",
              HANDSHAKE_SECONDS);
    fail(CONTAINER_OF(timer, Connection, timer), &fault);
}

static bool admit(Tls *tls, const X509 *certificate, Fault *fault) {
    Connection *connection = CONTAINER_OF(tls, Connection, tls);
    const Mesh *mesh = connection->mesh;
    const char *label = tls->claimed_name ? tls->claimed_name : "another node";
    if (connection->dialled) {
        if (certificate_names(certificate, connection->remote->name))
            return true;
        fault_set(fault, CAUSE_WRONG_NAME, "the certificate there is for %s, not for %s", label,
                  connection->remote->name);
        return false;
    }
    const PeerConfig *peer;
    const size_t count = certificate_find_peers(certificate, mesh->config, &peer);
    if (count == 1)
        connection->remote = mesh->remotes[peer - mesh->config->peers];
    else if (count == 0)
        fault_set(fault, CAUSE_NOT_LISTED,
                  "the certificate is for %s, which is not listed as a peer", label);
    else
        fault_set(fault, CAUSE_BAD_CERTIFICATE, "the certificate for %s names several peers",
                  label);
    return count == 1;
}

static int advance_handshake(Connection *connection, Fault *fault) {
    const int r = tls_handshake(&connection->tls, fault);
    if (r == -EAGAIN)
        send_ciphertext(connection);
    if (r < 0)
        return r;
    leave_handshakes(connection);
    pipe_confirm(connection->pipe);
    line_attach(&connection->line, &connection->remote->peer, connection->serial,
                loop_now(connection->mesh->loop));
    return 0;
}

static int read_records(Connection *connection, Fault *fault) {
    const uint64_t now = loop_now(connection->mesh->loop);
    uint8_t plain[TLS_RECORD_SIZE];
    ssize_t size;
    while ((size = tls_read(&connection->tls, plain, fault)) > 0)
        line_receive(&connection->line, (WireBytes){plain, (size_t)size}, now);
    return (int)size;
}

static void on_received(PipeOwner *owner, WireBytes bytes) {
    Connection *connection = CONTAINER_OF(owner, Connection, owner);
    connection->was_heard |= bytes.size > 0;
    connection->tls.input = bytes;
    Fault fault;
    int r = has_line(connection) ? 0 : advance_handshake(connection, &fault);
    if (r == 0) {
        connection->remote->bytes_received += bytes.size;
        r = read_records(connection, &fault);
    }
    connection->tls.input = (WireBytes){0};
    if (r != -EAGAIN)
        fail(connection, &fault);
}

static void on_connected(PipeOwner *owner) {
    Connection *connection = CONTAINER_OF(owner, Connection, owner);
    Mesh *mesh = connection->mesh;
    connection->serial = ++mesh->n_connections;
    if (connection->dialled)
        peer_await_handshake(&connection->remote->peer, loop_now(mesh->loop));
    loop_timer_set(&connection->timer, loop_now(mesh->loop) + HANDSHAKE_SECONDS * NS_PER_SECOND);
    Fault fault;
    if (tls_init(&connection->tls, &mesh->credentials,
                 connection->dialled ? TLS_ROLE_CLIENT : TLS_ROLE_SERVER, admit) < 0)
        fail(connection, fault_set(&fault, CAUSE_LIMIT, "out of memory"));
    else if (connection->dialled)
        on_received(owner, (WireBytes){0});
}

static void on_writable(PipeOwner *owner) {
    Connection *connection = CONTAINER_OF(owner, Connection, owner);
    if (has_line(connection))
        loop_task_schedule(&connection->remote->task);
    else
        send_ciphertext(connection);
}

static Connection *connection_new(Mesh *mesh, List *list) {
    Connection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return NULL;
    connection->mesh = mesh;
    connection->owner = (PipeOwner){on_connected, on_received, on_writable, on_ended};
    connection->started_at = loop_now(mesh->loop);
    loop_timer_init(&connection->timer, mesh->loop, on_timeout);
    list_append(list, &connection->entry);
    return connection;
}

/* Refusing the newest instead would let idle connections lock the real peers out. */
PipeOwner *connection_accept(void *context, Pipe *pipe) {
    Mesh *mesh = context;
    const size_t limit = SPARE_HANDSHAKES + mesh->n_remotes;
    if (mesh->n_handshakes >= limit) {
        Fault fault;
        fault_set(&fault, CAUSE_LIMIT, "more than %zu handshakes are unfinished", limit);
        fail(CONTAINER_OF(mesh->handshakes.next, Connection, entry), &fault);
    }
    Connection *connection = connection_new(mesh, &mesh->handshakes);
    if (!connection)
        return NULL;
    mesh->n_handshakes++;
    connection->pipe = pipe;
    return &connection->owner;
}

int connection_dial(Remote *remote, const char *host) {
    Connection *connection = connection_new(remote->mesh, &remote->dials);
    if (!connection)
        return -ENOMEM;
    const uint16_t port = remote->config->address.port;
    connection->remote = remote;
    connection->dialled = true;
    address_format(connection->address, &(Address){host, port});
    const int r =
        pipe_dial(&connection->pipe, remote->mesh->transport, host, port, &connection->owner);
    if (r < 0)
        connection_free(connection);
    return r;
}

/* 0 when all is sent, -EAGAIN when the pipe is full, else the fault. */
static int send_frames(Connection *connection, Fault *fault) {
    Mesh *mesh = connection->mesh;
    for (;;) {
        /* A new line's greeting shares its message with the end of the handshake. */
        const bool is_backed_up =
            connection->tls.output.size > 0 && connection->line.state != LINE_NEW;
        if (!is_backed_up) {
            line_output(&connection->line, &mesh->frames, loop_now(mesh->loop));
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

void connection_flush(Connection *connection) {
    Fault fault;
    fault.cause = CAUSE_NONE;
    const int r = send_frames(connection, &fault);
    /* Expiry ends only the connection: the peer may come back with a renewed certificate. */
    if (connection->line.state == LINE_CLOSING || (r < 0 && r != -EAGAIN) ||
        (time(NULL) > connection->tls.expiry &&
         !tls_verify_again(&connection->tls, &connection->mesh->credentials, &fault)))
        fail(connection, &fault);
}
