#include "base/clock.h"
#include "bridge/mesh/mesh-private.h"
#include "tls/self-check.h"
#include <errno.h>
#include <string.h>
#include <sys/random.h>

enum {
    REFUSAL_LOG_SECONDS = 60 /* between lines about the same refusal */
};

/* What a new configuration needs that can fail, made before anything is changed. */
typedef struct Plan {
    Credentials credentials;
    bool moves_listener;
    MeshListener *listener;
    MeshPeer **peers;
    size_t n_peers;
} Plan;

bool mesh_check(const Settings *settings, Fault *fault) {
    return self_check_settings(settings, fault);
}

/* Beats fall on multiples of the wall clock, so those from all peers arrive together, too. */
static uint64_t wall_clock_origin(void) {
    return clock_now() - clock_ns(CLOCK_REALTIME);
}

int mesh_new(Mesh **mesh, Loop *loop, SessionHandler *handler) {
    uint64_t random;
    if (TEMP_FAILURE_RETRY(getrandom(&random, sizeof random, 0)) < 0)
        return -errno;
    Mesh *made = calloc(1, sizeof *made);
    if (!made)
        return -ENOMEM;
    made->loop = loop;
    made->node = (LocalNode){.incarnation = random | 1,
                             .beat_origin = wall_clock_origin(),
                             .handler = handler,
                             .abilities = ABILITIES_ALL};
    mesh_peer_set_callbacks(&made->node);
    list_init(&made->handshakes);
    *mesh = made;
    return 0;
}

static void drop_handshakes(Mesh *mesh) {
    LIST_FOR_EACH (connection, &mesh->handshakes, TlsConnection, entry)
        tls_connection_free(connection);
}

void mesh_free(Mesh *mesh) {
    if (!mesh)
        return;
    Fault reason;
    drop_handshakes(mesh);
    for (size_t i = 0; i < mesh->n_peers; i++)
        mesh_peer_free(mesh->peers[i],
                       fault_set(&reason, CAUSE_STOPPED, "%s is stopping", mesh->node.name));
    free(mesh->peers);
    mesh_listener_free(mesh->listener);
    transport_free(mesh->transport);
    credentials_deinit(&mesh->credentials);
    wire_writer_deinit(&mesh->frames);
    free(mesh);
}

static MeshPeer *find_peer(const Mesh *mesh, const char *name) {
    const PeerConfig *listed = mesh->config ? config_find_peer(mesh->config, name) : NULL;
    return listed ? mesh->peers[listed - mesh->config->peers] : NULL;
}

/*
 * A reload must not break credentials that work. But a node whose own certificate has lapsed or is
 * revoked must still be able to take in a new list of peers or of revocations.
 */
static bool may_reload_despite(const Fault *fault, const Plan *plan, const Mesh *mesh) {
    Fault before;
    return credentials_share_certificate(&plan->credentials, &mesh->credentials) &&
           (fault->cause == CAUSE_REVOKED ||
            (!self_check_identity(&mesh->credentials, mesh->config, &before) &&
             before.cause == fault->cause));
}

/* A node starts with whatever is safe, for its local users' sake. A reload is held to more. */
static int plan_credentials(Plan *plan, const Mesh *mesh, const Settings *settings, Fault *fault) {
    const int r = credentials_load(&plan->credentials, settings, fault);
    if (r < 0)
        return r;
    const Revocations *revocations = &plan->credentials.trust.revocations;
    if (revocations->useless.cause != CAUSE_NONE) {
        *fault = revocations->useless;
        if (mesh->config)
            return -EINVAL;
        log_warning("%s", fault->message);
    }
    if (revocations->warning.cause != CAUSE_NONE)
        log_warning("%s", revocations->warning.message);
    if (self_check_identity(&plan->credentials, settings->config, fault))
        return 0;
    if (mesh->config && !may_reload_despite(fault, plan, mesh))
        return -EINVAL;
    log_warning("peers may refuse this node: %s", fault->message);
    return 0;
}

/* A reload must not trade a port that works for one that does not. */
static int plan_listener(Plan *plan, const Mesh *mesh, const Address *address, Fault *fault) {
    plan->moves_listener = !mesh->config || !address_equal(address, &mesh->config->node.listen);
    if (!plan->moves_listener || !address->host)
        return 0;
    const bool is_listening = mesh->config && mesh_listener_is_listening(mesh->listener);
    const int r = mesh_listener_new(&plan->listener, mesh->loop, mesh->transport, address,
                                    !is_listening, fault);
    char text[ADDRESS_TEXT_SIZE];
    if (r == -EADDRINUSE && is_listening && mesh->config->node.listen.port == address->port)
        fault_set(fault, CAUSE_UNREACHABLE,
                  "cannot listen on %s: the port is in use, perhaps by this node; run "
                  "`bindermesh restart` to make this change",
                  address_format(text, address));
    return r;
}

static int plan_peers(Plan *plan, Mesh *mesh, const Config *config, Fault *fault) {
    plan->peers = calloc(config->n_peers + 1, sizeof *plan->peers);
    while (plan->peers && plan->n_peers < config->n_peers) {
        const PeerConfig *listed = &config->peers[plan->n_peers];
        MeshPeer *peer = find_peer(mesh, listed->name);
        if (!peer && !(peer = mesh_peer_new(mesh, listed)))
            break;
        plan->peers[plan->n_peers++] = peer;
    }
    if (plan->peers && plan->n_peers == config->n_peers)
        return 0;
    fault_set(fault, CAUSE_LIMIT, "out of memory");
    return -ENOMEM;
}

static void plan_discard(Plan *plan, const Mesh *mesh, const Fault *fault) {
    for (size_t i = 0; i < plan->n_peers; i++)
        if (!find_peer(mesh, plan->peers[i]->name))
            mesh_peer_free(plan->peers[i], fault);
    free(plan->peers);
    mesh_listener_free(plan->listener);
    credentials_deinit(&plan->credentials);
}

/* A peer keeps the certificate that it was shown, so a new one needs a new connection. */
static void review_connections(MeshPeer *peer, bool is_renewed) {
    LIST_FOR_EACH (connection, &peer->machine.connections, TlsConnection, framed.entry) {
        Fault fault;
        if (!tls_verify_again(&connection->tls, &peer->mesh->credentials, &fault))
            connection_refuse(&connection->framed, &fault);
        else if (is_renewed)
            connection_retire(&connection->framed);
    }
}

/* A session outlives its connections, so it may have none just when its peer is revoked. */
static void review_session(MeshPeer *peer) {
    Fault fault;
    if (peer->machine.session.is_up && !peer->machine.chosen && peer->chain &&
        !trust_verify(&peer->mesh->credentials.trust, sk_X509_value(peer->chain, 0), peer->chain,
                      peer->role, &fault) &&
        fault.cause != CAUSE_CERTIFICATE_DATES)
        peer_machine_hang_up(&peer->machine, &fault);
}

static void plan_apply(const Plan *plan, Mesh *mesh, const Config *config) {
    drop_handshakes(mesh);
    for (size_t i = 0; i < mesh->n_peers; i++) {
        MeshPeer *peer = mesh->peers[i];
        Fault reason;
        if (!config_find_peer(config, peer->name))
            mesh_peer_free(peer,
                           fault_set(&reason, CAUSE_REMOVED, "%s no longer lists %s as a peer",
                                     config->node.name, peer->name));
    }
    free(mesh->peers);
    mesh->peers = plan->peers;
    mesh->n_peers = plan->n_peers;

    const bool is_renewed =
        mesh->config && !credentials_share_certificate(&plan->credentials, &mesh->credentials);
    credentials_deinit(&mesh->credentials);
    mesh->credentials = plan->credentials;
    mesh->config = config;
    mesh->node.name = config->node.name;
    for (size_t i = 0; i < mesh->n_peers; i++) {
        mesh_peer_configure(mesh->peers[i], &config->peers[i]);
        review_session(mesh->peers[i]);
        review_connections(mesh->peers[i], is_renewed);
    }
    if (plan->moves_listener) {
        mesh_listener_free(mesh->listener);
        mesh->listener = plan->listener;
    }
    if (mesh->changed)
        loop_task_schedule(mesh->changed);
}

/* The first configuration chooses it for good. */
static int start_transport(Mesh *mesh, TransportChoice choice, Fault *fault) {
    const int r = mesh->transport ? 0
                                  : transport_new(&mesh->transport, choice, mesh->loop,
                                                  tls_connection_accept, mesh);
    if (r < 0)
        fault_set(fault, CAUSE_LIMIT, "cannot start the transport: %s", strerror(-r));
    return r;
}

int mesh_configure(Mesh *mesh, const Settings *settings, Fault *fault) {
    const Config *config = settings->config;
    if (!mesh->config)
        mesh->node.name = config->node.name;
    Plan plan = {0};
    int r = start_transport(mesh, config->node.transport, fault);
    if (r == 0)
        r = plan_credentials(&plan, mesh, settings, fault);
    if (r == 0)
        r = plan_listener(&plan, mesh, &config->node.listen, fault);
    if (r == 0)
        r = plan_peers(&plan, mesh, config, fault);
    if (r == 0)
        plan_apply(&plan, mesh, config);
    else
        plan_discard(&plan, mesh, fault);
    return r;
}

void mesh_observe(Mesh *mesh, LoopTask *changed, LoopTask *probed) {
    mesh->changed = changed;
    mesh->probed = probed;
}

void mesh_start_probe(Mesh *mesh) {
    for (size_t i = 0; i < mesh->n_peers; i++)
        mesh_peer_start_probe(mesh->peers[i]);
    if (mesh->n_probing == 0 && mesh->probed)
        loop_task_schedule(mesh->probed);
}

void mesh_end_probe(Mesh *mesh) {
    for (size_t i = 0; i < mesh->n_peers; i++)
        mesh_peer_end_probe(mesh->peers[i]);
}

/* Takes the entry that matches out of the list, else makes room for a new one. */
static Refused take_refused(Mesh *mesh, const Refused *fresh) {
    size_t i = 0;
    while (i < mesh->n_refused && !(fault_equals(&mesh->refused[i].fault, &fresh->fault) &&
                                    strcmp(mesh->refused[i].host, fresh->host) == 0))
        i++;
    const Refused taken = i < mesh->n_refused ? mesh->refused[i] : *fresh;
    i %= MAX_REFUSALS; /* no match in a full list: the oldest goes */
    if (i < mesh->n_refused)
        memmove(&mesh->refused[i], &mesh->refused[i + 1], (--mesh->n_refused - i) * sizeof taken);
    return taken;
}

void mesh_note_refusal(Mesh *mesh, const char *host, const char *name, const Fault *fault) {
    Refused refused = {.fault = *fault};
    snprintf(refused.host, sizeof refused.host, "%s", host);
    snprintf(refused.name, sizeof refused.name, "%s", name ? name : "");
    refused = take_refused(mesh, &refused);
    refused.count++;
    refused.time = time(NULL);
    if (refused.time - refused.logged_time >= REFUSAL_LOG_SECONDS &&
        log_limit_allows(&mesh->log_limit, loop_now(mesh->loop))) {
        refused.logged_time = refused.time;
        log_warning("%s from %s: %s (%s)",
                    fault->remote ? "was refused by a connection" : "refused a connection", host,
                    fault->message, cause_name(fault->cause));
    }
    mesh->refused[mesh->n_refused++] = refused;
    mesh->refused_connections++;

    /* Anyone can claim a name, so this never touches a peer that has a session. */
    MeshPeer *peer = name ? find_peer(mesh, name) : NULL;
    if (peer && peer->machine.state == PEER_DOWN)
        mesh_peer_note_fault(peer, fault);
}
