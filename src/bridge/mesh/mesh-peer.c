/* Runs one peer's state machine, dials for it, and logs what happens to it. */
#include "base/clock.h"
#include "bridge/mesh/mesh-private.h"
#include <netdb.h>
#include <string.h>

/* A heartbeat stays due while its connection is full; this keeps the loop from spinning on it. */
#define OVERDUE_DELAY (10 * NS_PER_MS)

static MeshPeer *peer_of(PeerMachine *machine) {
    return CONTAINER_OF(machine, MeshPeer, machine);
}

static void settle_probe(MeshPeer *peer, ProbeResult result) {
    Mesh *mesh = peer->mesh;
    if (peer->probe != PROBE_PENDING)
        return;
    peer->probe = result;
    if (--mesh->n_probing == 0 && mesh->probed)
        loop_task_schedule(mesh->probed);
}

void mesh_peer_note_fault(MeshPeer *peer, const Fault *fault) {
    peer->fault = *fault;
    peer->fault_time = time(NULL);
}

/* Nothing that befalls a peer then is news. */
static bool is_stopping(const MeshPeer *peer) {
    return peer->fault.cause == CAUSE_STOPPED && !peer->fault.remote;
}

/* A flapping connection must not crowd out the lines about sessions beginning and ending. */
static bool may_log(MeshPeer *peer, bool is_about_connection) {
    return !is_stopping(peer) &&
           (!is_about_connection || log_limit_allows(&peer->log_limit, loop_now(peer->mesh->loop)));
}

static void on_failed(UNUSED LocalNode *node, PeerMachine *machine, const Fault *fault) {
    MeshPeer *peer = peer_of(machine);
    mesh_peer_note_fault(peer, fault);
    settle_probe(peer, PROBE_FAILED);
    if (fault_equals(fault, &peer->logged) || !may_log(peer, machine->session_number != 0))
        return;
    peer->logged = *fault;
    const bool is_ordinary = fault->cause == CAUSE_STOPPED || fault->cause == CAUSE_REMOVED ||
                             fault->cause == CAUSE_RESTARTED;
    log_write(is_ordinary ? LOG_LEVEL_INFO : LOG_LEVEL_WARNING, "peer %s: %s (%s)", peer->name,
              fault->message, cause_name(fault->cause));
}

static void on_changed(UNUSED LocalNode *node, PeerMachine *machine, PeerState before) {
    static const char *const news[] = {
        [PEER_DOWN] = "is down",
        [PEER_RECONNECTING] = "is out of reach; its session goes on",
        [PEER_CONNECTED] = "is connected",
    };
    MeshPeer *peer = peer_of(machine);
    Mesh *mesh = peer->mesh;
    peer->since = time(NULL);
    if (machine->state == PEER_CONNECTED)
        peer->logged.cause = CAUSE_NONE;
    const bool is_back = before == PEER_RECONNECTING && machine->state == PEER_CONNECTED;
    if (may_log(peer, before != PEER_DOWN && machine->state != PEER_DOWN))
        log_info("peer %s %s%s", peer->name, news[machine->state], is_back ? " again" : "");
    if (mesh->changed)
        loop_task_schedule(mesh->changed);
}

static void on_wake(UNUSED LocalNode *node, PeerMachine *machine) {
    loop_task_schedule(&peer_of(machine)->task);
}

void mesh_peer_set_callbacks(LocalNode *node) {
    node->wake = on_wake;
    node->failed = on_failed;
    node->changed = on_changed;
}

static void report_unfinished(MeshPeer *peer, const TlsConnection *dial) {
    Fault fault;
    if (dial->serial == 0)
        fault_set(&fault, CAUSE_UNREACHABLE, "%s: cannot connect: no answer", dial->address);
    else
        fault_set(&fault, CAUSE_HANDSHAKE_TIMEOUT, "%s: it accepts connections, but does not speak",
                  dial->address);
    on_failed(&peer->mesh->node, &peer->machine, &fault);
}

/* One dial that has got as far as TLS may go on beside the new one: it may only be slow. */
static void abandon_dials(MeshPeer *peer) {
    const uint64_t now = loop_now(peer->mesh->loop);
    bool has_kept_one = false;
    LIST_FOR_EACH (dial, &peer->dials, TlsConnection, entry) {
        if (dial->serial != 0 && !has_kept_one) {
            has_kept_one = true;
            continue;
        }
        if (dial->serial == 0 &&
            (peer->machine.session.is_up || now - dial->started_at >= NS_PER_SECOND))
            report_unfinished(peer, dial);
        peer->host_index++;
        tls_connection_free(dial);
    }
}

static void dial_next_host(MeshPeer *peer) {
    const char *host = peer->resolved.hosts[peer->host_index % peer->resolved.count];
    peer->hosts_left--;
    const int r = tls_connection_dial(peer, host);
    Fault fault;
    if (r < 0)
        peer_machine_dial_failed(
            &peer->machine,
            fault_set(&fault, CAUSE_UNREACHABLE, "cannot dial %s: %s", host, strerror(-r)),
            loop_now(peer->mesh->loop));
}

void mesh_peer_dial_failed(MeshPeer *peer, const Fault *fault, bool had_connected) {
    peer->host_index++;
    if (!had_connected && peer->hosts_left > 0 && peer->machine.state != PEER_CONNECTED)
        dial_next_host(peer);
    else
        peer_machine_dial_failed(&peer->machine, fault, loop_now(peer->mesh->loop));
}

static void dial_known_hosts(MeshPeer *peer) {
    abandon_dials(peer);
    peer->hosts_left = peer->resolved.count;
    dial_next_host(peer);
}

/* While the name service does not answer, the addresses that it gave last are the best guess. */
static void on_resolved(Resolver *resolver, const Resolved *resolved) {
    MeshPeer *peer = CONTAINER_OF(resolver, MeshPeer, resolver);
    if (resolved->error != EAI_AGAIN) {
        peer->resolved = *resolved;
        peer->hosts_left = 0;
    }
    if (peer->machine.state == PEER_CONNECTED)
        return;
    Fault fault;
    if (peer->resolved.count > 0)
        dial_known_hosts(peer);
    else
        peer_machine_dial_failed(&peer->machine,
                                 fault_set(&fault, CAUSE_UNRESOLVED, "cannot resolve %s: %s",
                                           peer->config->address.host,
                                           gai_strerror(resolved->error)),
                                 loop_now(peer->mesh->loop));
}

static void start_dial(MeshPeer *peer) {
    const char *host = peer->config->address.host;
    if (resolver_is_busy(&peer->resolver)) {
        if (peer->resolved.count > 0)
            dial_known_hosts(peer);
        return;
    }
    Resolved numeric;
    resolve_now(&numeric, host, true);
    if (numeric.error == 0)
        on_resolved(&peer->resolver, &numeric);
    else if (resolver_start(&peer->resolver, peer->mesh->loop, host, on_resolved) < 0)
        on_resolved(&peer->resolver, &(Resolved){.error = EAI_AGAIN});
}

static void flush_connections(MeshPeer *peer) {
    LIST_FOR_EACH (connection, &peer->machine.connections, TlsConnection, framed.entry)
        tls_connection_flush(connection);
}

static void run(MeshPeer *peer) {
    PeerMachine *machine = &peer->machine;
    const uint64_t now = loop_now(peer->mesh->loop);
    peer_machine_run(machine, now);
    flush_connections(peer);
    if (peer_machine_take_dial(machine, now))
        start_dial(peer);
    if (peer_machine_has_answered(machine))
        settle_probe(peer, PROBE_ANSWERED);
    const uint64_t deadline = peer_machine_deadline(machine);
    loop_timer_set(&peer->timer, deadline > now ? deadline : now + OVERDUE_DELAY);
}

static void on_task(LoopTask *task) {
    run(CONTAINER_OF(task, MeshPeer, task));
}

static void on_timer(LoopTimer *timer) {
    loop_task_schedule(&CONTAINER_OF(timer, MeshPeer, timer)->task);
}

static PeerSettings settings_of(const PeerConfig *config) {
    return (PeerSettings){config->heartbeat_ns, config->timeout_ns, config->address.host != NULL};
}

MeshPeer *mesh_peer_new(Mesh *mesh, const PeerConfig *config) {
    const size_t name_size = strlen(config->name) + 1;
    MeshPeer *peer = calloc(1, sizeof *peer + name_size);
    if (!peer)
        return NULL;
    memcpy(peer->name, config->name, name_size);
    peer->mesh = mesh;
    peer->config = config;
    peer->since = time(NULL);
    peer_machine_init(&peer->machine, &mesh->node, peer->name, settings_of(config));
    loop_task_init(&peer->task, mesh->loop, on_task);
    loop_timer_init(&peer->timer, mesh->loop, on_timer);
    list_init(&peer->dials);
    return peer;
}

static void stop_dialling(MeshPeer *peer) {
    resolver_cancel(&peer->resolver);
    peer->resolved.count = peer->hosts_left = 0;
    LIST_FOR_EACH (dial, &peer->dials, TlsConnection, entry)
        tls_connection_free(dial);
}

void mesh_peer_free(MeshPeer *peer, const Fault *reason) {
    stop_dialling(peer);
    flush_connections(peer);
    peer_machine_hang_up(&peer->machine, reason);
    flush_connections(peer);
    settle_probe(peer, PROBE_FAILED);
    loop_task_cancel(&peer->task);
    loop_timer_stop(&peer->timer);
    certificates_free(&peer->chain);
    free(peer);
}

void mesh_peer_configure(MeshPeer *peer, const PeerConfig *config) {
    stop_dialling(peer);
    peer->config = config;
    peer_machine_configure(&peer->machine, settings_of(config), loop_now(peer->mesh->loop));
}

void mesh_peer_start_probe(MeshPeer *peer) {
    if (peer->probe == PROBE_PENDING)
        return;
    if (!peer->config->address.host && !peer->machine.session.is_up) {
        peer->probe = PROBE_NO_ADDRESS;
        return;
    }
    peer->probe = PROBE_PENDING;
    peer->mesh->n_probing++;
    peer_machine_probe(&peer->machine);
}

void mesh_peer_end_probe(MeshPeer *peer) {
    if (peer->probe != PROBE_PENDING)
        return;
    Fault fault;
    const TlsConnection *dial = LIST_FIRST_OF(&peer->dials, TlsConnection, entry);
    if (dial)
        report_unfinished(peer, dial);
    else if (resolver_is_busy(&peer->resolver))
        mesh_peer_note_fault(peer,
                             fault_set(&fault, CAUSE_UNRESOLVED, "cannot resolve %s: no answer",
                                       peer->config->address.host));
    else
        mesh_peer_note_fault(peer, fault_set(&fault, CAUSE_TIMEOUT, "it does not answer"));
    settle_probe(peer, PROBE_FAILED);
}
