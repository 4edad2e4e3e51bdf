/* The host of one peer's state machine: runs it, dials for it, and logs what befalls it. */
#include "base/clock.h"
#include "bridge/mesh/mesh-private.h"
#include <netdb.h>
#include <string.h>

/* A heartbeat stays due while its pipe is full; this keeps the loop from spinning on it. */
#define OVERDUE_DELAY (10 * NS_PER_MS)

static Remote *remote_of(Peer *peer) {
    return CONTAINER_OF(peer, Remote, peer);
}

static void settle_probe(Remote *remote, ProbeResult result) {
    Mesh *mesh = remote->mesh;
    if (remote->probe != PROBE_PENDING)
        return;
    remote->probe = result;
    if (--mesh->n_probing == 0 && mesh->probed)
        loop_task_schedule(mesh->probed);
}

void remote_note_fault(Remote *remote, const Fault *fault) {
    remote->fault = *fault;
    remote->fault_time = time(NULL);
}

/* Nothing that befalls a peer then is news. */
static bool is_stopping(const Remote *remote) {
    return remote->fault.cause == CAUSE_STOPPED && !remote->fault.remote;
}

/* A flapping connection must not crowd out the lines about sessions beginning and ending. */
static bool may_log(Remote *remote, bool is_about_connection) {
    return !is_stopping(remote) &&
           (!is_about_connection ||
            log_limit_allows(&remote->log_limit, loop_now(remote->mesh->loop)));
}

static void on_failed(UNUSED PeerHost *host, Peer *peer, const Fault *fault) {
    Remote *remote = remote_of(peer);
    remote_note_fault(remote, fault);
    settle_probe(remote, PROBE_FAILED);
    if (fault_equals(fault, &remote->logged) || !may_log(remote, peer->session_number != 0))
        return;
    remote->logged = *fault;
    const bool is_ordinary = fault->cause == CAUSE_STOPPED || fault->cause == CAUSE_REMOVED ||
                             fault->cause == CAUSE_RESTARTED;
    log_write(is_ordinary ? LOG_LEVEL_INFO : LOG_LEVEL_WARNING, "peer %s: %s (%s)", remote->name,
              fault->message, cause_name(fault->cause));
}

static void on_changed(UNUSED PeerHost *host, Peer *peer, PeerState before) {
    static const char *const news[] = {
        [PEER_DOWN] = "is down",
        [PEER_RECONNECTING] = "is out of reach; its session goes on",
        [PEER_CONNECTED] = "is connected",
    };
    Remote *remote = remote_of(peer);
    Mesh *mesh = remote->mesh;
    remote->since = time(NULL);
    if (peer->state == PEER_CONNECTED)
        remote->logged.cause = CAUSE_NONE;
    const bool is_back = before == PEER_RECONNECTING && peer->state == PEER_CONNECTED;
    if (may_log(remote, before != PEER_DOWN && peer->state != PEER_DOWN))
        log_info("peer %s %s%s", remote->name, news[peer->state], is_back ? " again" : "");
    if (mesh->changed)
        loop_task_schedule(mesh->changed);
}

static void on_wake(UNUSED PeerHost *host, Peer *peer) {
    loop_task_schedule(&remote_of(peer)->task);
}

void remote_fill_host(PeerHost *host) {
    host->wake = on_wake;
    host->failed = on_failed;
    host->changed = on_changed;
}

static void report_unfinished(Remote *remote, const Connection *dial) {
    Fault fault;
    if (dial->serial == 0)
        fault_set(&fault, CAUSE_UNREACHABLE, "%s: cannot connect: no answer", dial->address);
    else
        fault_set(&fault, CAUSE_HANDSHAKE_TIMEOUT, "%s: it accepts connections, but does not speak",
                  dial->address);
    on_failed(&remote->mesh->host, &remote->peer, &fault);
}

/* One dial that has got as far as TLS may go on beside the new one: it may only be slow. */
static void abandon_dials(Remote *remote) {
    const uint64_t now = loop_now(remote->mesh->loop);
    bool has_kept_one = false;
    LIST_FOR_EACH (dial, &remote->dials, Connection, entry) {
        if (dial->serial != 0 && !has_kept_one) {
            has_kept_one = true;
            continue;
        }
        if (dial->serial == 0 &&
            (remote->peer.session.is_up || now - dial->started_at >= NS_PER_SECOND))
            report_unfinished(remote, dial);
        remote->host_index++;
        connection_free(dial);
    }
}

static void dial_next_host(Remote *remote) {
    const char *host = remote->resolved.hosts[remote->host_index % remote->resolved.count];
    remote->hosts_left--;
    const int r = connection_dial(remote, host);
    Fault fault;
    if (r < 0)
        peer_dial_failed(
            &remote->peer,
            fault_set(&fault, CAUSE_UNREACHABLE, "cannot dial %s: %s", host, strerror(-r)),
            loop_now(remote->mesh->loop));
}

void remote_dial_failed(Remote *remote, const Fault *fault, bool had_connected) {
    remote->host_index++;
    if (!had_connected && remote->hosts_left > 0 && remote->peer.state != PEER_CONNECTED)
        dial_next_host(remote);
    else
        peer_dial_failed(&remote->peer, fault, loop_now(remote->mesh->loop));
}

static void dial_known_hosts(Remote *remote) {
    abandon_dials(remote);
    remote->hosts_left = remote->resolved.count;
    dial_next_host(remote);
}

/* While the name service does not answer, the addresses that it gave last are the best guess. */
static void on_resolved(Resolver *resolver, const Resolved *resolved) {
    Remote *remote = CONTAINER_OF(resolver, Remote, resolver);
    if (resolved->error != EAI_AGAIN) {
        remote->resolved = *resolved;
        remote->hosts_left = 0;
    }
    if (remote->peer.state == PEER_CONNECTED)
        return;
    Fault fault;
    if (remote->resolved.count > 0)
        dial_known_hosts(remote);
    else
        peer_dial_failed(&remote->peer,
                         fault_set(&fault, CAUSE_UNRESOLVED, "cannot resolve %s: %s",
                                   remote->config->address.host, gai_strerror(resolved->error)),
                         loop_now(remote->mesh->loop));
}

static void start_dial(Remote *remote) {
    const char *host = remote->config->address.host;
    if (resolver_is_busy(&remote->resolver)) {
        if (remote->resolved.count > 0)
            dial_known_hosts(remote);
        return;
    }
    Resolved numeric;
    resolve_now(&numeric, host, true);
    if (numeric.error == 0)
        on_resolved(&remote->resolver, &numeric);
    else if (resolver_start(&remote->resolver, remote->mesh->loop, host, on_resolved) < 0)
        on_resolved(&remote->resolver, &(Resolved){.error = EAI_AGAIN});
}

static void flush_lines(Remote *remote) {
    LIST_FOR_EACH (connection, &remote->peer.lines, Connection, line.entry)
        connection_flush(connection);
}

static void run(Remote *remote) {
    Peer *peer = &remote->peer;
    const uint64_t now = loop_now(remote->mesh->loop);
    peer_run(peer, now);
    flush_lines(remote);
    if (peer_take_dial(peer, now))
        start_dial(remote);
    if (peer_has_answered(peer))
        settle_probe(remote, PROBE_ANSWERED);
    const uint64_t deadline = peer_deadline(peer);
    loop_timer_set(&remote->timer, deadline > now ? deadline : now + OVERDUE_DELAY);
}

static void on_task(LoopTask *task) {
    run(CONTAINER_OF(task, Remote, task));
}

static void on_timer(LoopTimer *timer) {
    loop_task_schedule(&CONTAINER_OF(timer, Remote, timer)->task);
}

static PeerSettings settings_of(const PeerConfig *config) {
    return (PeerSettings){config->heartbeat_ns, config->timeout_ns, config->address.host != NULL};
}

Remote *remote_new(Mesh *mesh, const PeerConfig *config) {
    const size_t name_size = strlen(config->name) + 1;
    Remote *remote = calloc(1, sizeof *remote + name_size);
    if (!remote)
        return NULL;
    memcpy(remote->name, config->name, name_size);
    remote->mesh = mesh;
    remote->config = config;
    remote->since = time(NULL);
    peer_init(&remote->peer, &mesh->host, remote->name, settings_of(config));
    loop_task_init(&remote->task, mesh->loop, on_task);
    loop_timer_init(&remote->timer, mesh->loop, on_timer);
    list_init(&remote->dials);
    return remote;
}

static void stop_dialling(Remote *remote) {
    resolver_cancel(&remote->resolver);
    remote->resolved.count = remote->hosts_left = 0;
    LIST_FOR_EACH (dial, &remote->dials, Connection, entry)
        connection_free(dial);
}

void remote_free(Remote *remote, const Fault *reason) {
    stop_dialling(remote);
    flush_lines(remote);
    peer_hang_up(&remote->peer, reason);
    flush_lines(remote);
    settle_probe(remote, PROBE_FAILED);
    loop_task_cancel(&remote->task);
    loop_timer_stop(&remote->timer);
    free(remote);
}

void remote_configure(Remote *remote, const PeerConfig *config) {
    stop_dialling(remote);
    remote->config = config;
    peer_configure(&remote->peer, settings_of(config), loop_now(remote->mesh->loop));
}

void remote_start_probe(Remote *remote) {
    if (remote->probe == PROBE_PENDING)
        return;
    if (!remote->config->address.host && !remote->peer.session.is_up) {
        remote->probe = PROBE_NO_ADDRESS;
        return;
    }
    remote->probe = PROBE_PENDING;
    remote->mesh->n_probing++;
    peer_probe(&remote->peer);
}

void remote_end_probe(Remote *remote) {
    if (remote->probe != PROBE_PENDING)
        return;
    Fault fault;
    const Connection *dial = LIST_FIRST_OF(&remote->dials, Connection, entry);
    if (dial)
        report_unfinished(remote, dial);
    else if (resolver_is_busy(&remote->resolver))
        remote_note_fault(remote,
                          fault_set(&fault, CAUSE_UNRESOLVED, "cannot resolve %s: no answer",
                                    remote->config->address.host));
    else
        remote_note_fault(remote, fault_set(&fault, CAUSE_TIMEOUT, "it does not answer"));
    settle_probe(remote, PROBE_FAILED);
}
