#include "base/clock.h"
#include "bridge/session/peer-machine-private.h"
#include <strings.h>

#define FIRST_BACK_OFF (20 * NS_PER_MS)
#define LAST_BACK_OFF (4 * NS_PER_SECOND)
#define DIAL_TIMEOUT (3 * NS_PER_SECOND)
#define PUT_OFF_STEP (100 * NS_PER_MS)

static void wake_for_session(Session *session) {
    PeerMachine *peer = CONTAINER_OF(session, PeerMachine, session);
    peer->node->wake(peer->node, peer);
}

void peer_machine_init(PeerMachine *peer, LocalNode *node, const char *name,
                       PeerSettings settings) {
    *peer = (PeerMachine){
        .node = node,
        .name = name,
        .settings = settings,
        .leads = strcasecmp(node->name, name) < 0,
    };
    list_init(&peer->connections);
    session_init(&peer->session, node->handler, wake_for_session, name);
}

static bool has_open_connection(const PeerMachine *peer) {
    return peer->chosen && peer->chosen->state == CONNECTION_OPEN;
}

static bool has_opening_connection(const PeerMachine *peer) {
    LIST_FOR_EACH (connection, &peer->connections, Connection, entry)
        if (connection->state < CONNECTION_OPEN)
            return true;
    return false;
}

void peer_machine_configure(PeerMachine *peer, PeerSettings settings, uint64_t now) {
    /* Shorter times hold only from now on: the peer has yet to learn of them. */
    if (settings.heartbeat < peer->settings.heartbeat || settings.timeout < peer->settings.timeout)
        peer->heard_at = peer->acknowledged_at = now;
    peer->settings = settings;
    peer->back_off = 0;
    peer_machine_probe(peer);
    peer->is_probed = false;
}

void peer_machine_probe(PeerMachine *peer) {
    if (has_open_connection(peer))
        heartbeat_ask(&peer->chosen->heartbeat);
    if (!has_opening_connection(peer))
        peer->dial_at = 0;
    peer->is_probed = peer->state != PEER_CONNECTED;
    peer->node->wake(peer->node, peer);
}

bool peer_machine_has_answered(const PeerMachine *peer) {
    return has_open_connection(peer) && !heartbeat_is_asking(&peer->chosen->heartbeat);
}

static void set_state(PeerMachine *peer, PeerState state) {
    const PeerState before = peer->state;
    peer->state = state;
    if (state == PEER_CONNECTED)
        peer->put_off_since = 0;
    if (state != before)
        peer->node->changed(peer->node, peer, before);
}

void peer_machine_end_session(PeerMachine *peer, const Fault *fault) {
    if (peer->chosen)
        connection_close(peer->chosen, fault, peer->session_number);
    peer->session_number = 0;
    peer->round_trip = 0;
    /* A peer that says goodbye may be restarting, however short its session was. */
    if (fault->remote && fault->cause == CAUSE_STOPPED)
        peer->back_off = 0;
    peer->node->failed(peer->node, peer, fault);
    session_end(&peer->session);
    set_state(peer, PEER_DOWN);
}

void peer_machine_hang_up(PeerMachine *peer, const Fault *fault) {
    LIST_FOR_EACH (connection, &peer->connections, Connection, entry)
        connection_close(connection, fault, peer->session_number);
    if (peer->session_number != 0)
        peer_machine_end_session(peer, fault);
}

/* Two heartbeats are missing, so another connection is worth trying. */
static uint64_t suspect_at(const PeerMachine *peer) {
    return peer->heard_at + 2 * peer->settings.heartbeat;
}

/*
 * A silence may begin up to one heartbeat after the last byte, and once it is over the next dial
 * may be half a heartbeat away. Adding both keeps every silence below the timeout invisible.
 */
static uint64_t lifetime(const PeerMachine *peer) {
    return peer->settings.timeout + peer->settings.heartbeat * 3 / 2;
}

void peer_machine_update_state(PeerMachine *peer, uint64_t now) {
    if (peer->session.is_up)
        set_state(peer, has_open_connection(peer) && now < suspect_at(peer) ? PEER_CONNECTED
                                                                            : PEER_RECONNECTING);
}

static void check_session(PeerMachine *peer, uint64_t now) {
    const Outbox *outbox = &peer->session.outbox;
    if (peer->state != PEER_CONNECTED || outbox->start == outbox->sent ||
        outbox->acknowledged != peer->acknowledged) {
        peer->acknowledged = outbox->acknowledged;
        peer->acknowledged_at = now;
    }

    Fault fault;
    const double timeout = (double)peer->settings.timeout / (double)NS_PER_SECOND;
    if (peer->session.failure.cause != CAUSE_NONE)
        fault = peer->session.failure;
    else if (now >= peer->heard_at + lifetime(peer))
        fault_set(&fault, CAUSE_TIMEOUT, "nothing was heard for more than %g s", timeout);
    else if (now >= peer->acknowledged_at + 2 * lifetime(peer))
        fault_set(&fault, CAUSE_TIMEOUT, "nothing was acknowledged for more than %g s",
                  2 * timeout);
    else
        return;
    peer_machine_end_session(peer, &fault);
}

static uint64_t connection_deadline(const Connection *connection) {
    return connection->state < CONNECTION_OPEN
               ? connection->attached_at + HANDSHAKE_SECONDS * NS_PER_SECOND
               : UINT64_MAX;
}

void peer_machine_run(PeerMachine *peer, uint64_t now) {
    if (peer->session.is_up)
        check_session(peer, now);
    LIST_FOR_EACH (connection, &peer->connections, Connection, entry) {
        if (now < connection_deadline(connection))
            continue;
        Fault fault;
        fault_set(&fault, CAUSE_HANDSHAKE_TIMEOUT, "no session opened within %d s of TLS",
                  HANDSHAKE_SECONDS);
        connection_close(connection, &fault, 0);
        peer->node->failed(peer->node, peer, &fault);
    }
    peer_machine_update_state(peer, now);
}

static uint64_t dial_deadline(const PeerMachine *peer) {
    return peer->settings.has_address && peer->state != PEER_CONNECTED ? peer->dial_at : UINT64_MAX;
}

uint64_t peer_machine_deadline(const PeerMachine *peer) {
    uint64_t deadline = dial_deadline(peer);
    LIST_FOR_EACH (connection, &peer->connections, Connection, entry)
        deadline = MIN(deadline, connection_deadline(connection));
    if (has_open_connection(peer) && peer->chosen->heartbeat.due != 0)
        deadline = MIN(deadline, peer->chosen->heartbeat.due);
    if (peer->state == PEER_CONNECTED)
        deadline = MIN(deadline, suspect_at(peer));
    if (peer->session.is_up)
        deadline = MIN(deadline, peer->heard_at + lifetime(peer));
    return deadline;
}

/* While a session's time runs out, fresh dials beat waiting for TCP's ever slower retries. */
static uint64_t dial_timeout(const PeerMachine *peer) {
    if (!peer->session.is_up)
        return DIAL_TIMEOUT;
    return MIN(MAX(peer->settings.heartbeat / 2, 4 * peer->round_trip), DIAL_TIMEOUT);
}

/* A slow handshake means a busy peer, which more handshakes would only make slower. */
void peer_machine_await_handshake(PeerMachine *peer, uint64_t now) {
    const uint64_t limit = HANDSHAKE_SECONDS * NS_PER_SECOND;
    peer->dial_at =
        now + (peer->session.is_up ? MIN(peer->settings.timeout / 2, limit) : 2 * limit);
}

void peer_machine_schedule_redial(PeerMachine *peer, uint64_t now) {
    if (has_opening_connection(peer)) {
        peer_machine_await_handshake(peer, now);
        return;
    }
    peer->back_off = MIN(MAX(2 * peer->back_off, FIRST_BACK_OFF), LAST_BACK_OFF);
    const uint64_t delay =
        peer->session.is_up ? MIN(peer->back_off, dial_timeout(peer)) : peer->back_off;
    /* Nodes that lost a peer together should not all come back together. */
    const uint64_t jitter = (peer->node->incarnation ^ now) % (delay / 4 + 1);
    peer->dial_at = now + delay - jitter;
}

/*
 * If many nodes started all their handshakes together, those would time out together, and each pair
 * would dial both ways. So a busy node puts its dials off, and a follower does so sooner than its
 * leader. Strangers can keep handshakes unfinished, so that lasts only while some succeed.
 */
static bool puts_off_dial(PeerMachine *peer, uint64_t now) {
    LocalNode *node = peer->node;
    if (now >= node->dials_counted_at + PUT_OFF_STEP) {
        node->dials_counted_at = now;
        node->n_recent_dials = 0;
    }
    const size_t limit = peer->leads ? 2 * BUSY_HANDSHAKES : BUSY_HANDSHAKES;
    if (peer->is_probed || peer->session.is_up || node->n_handshakes + node->n_recent_dials < limit)
        return false;
    if (peer->put_off_since == 0)
        peer->put_off_since = now;
    return now < MAX(peer->put_off_since, node->attached_at) + HANDSHAKE_SECONDS * NS_PER_SECOND;
}

bool peer_machine_take_dial(PeerMachine *peer, uint64_t now) {
    if (now < dial_deadline(peer))
        return false;
    if (puts_off_dial(peer, now)) {
        peer->dial_at = now + PUT_OFF_STEP;
        return false;
    }
    peer->node->n_recent_dials++;
    peer->put_off_since = 0;
    peer->is_probed = false;
    peer->dial_at = now + dial_timeout(peer);
    return true;
}

void peer_machine_dial_failed(PeerMachine *peer, const Fault *fault, uint64_t now) {
    if (peer->state == PEER_CONNECTED)
        return;
    peer->node->failed(peer->node, peer, fault);
    peer_machine_schedule_redial(peer, now);
    peer->node->wake(peer->node, peer);
}
