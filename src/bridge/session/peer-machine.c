#include "base/clock.h"
#include "bridge/session/peer-machine-private.h"
#include <strings.h>

#define FIRST_BACK_OFF (20 * NS_PER_MS)
#define LAST_BACK_OFF (4 * NS_PER_SECOND)
#define DIAL_PATIENCE (3 * NS_PER_SECOND)

static void wake_for_session(Session *session) {
    Peer *peer = CONTAINER_OF(session, Peer, session);
    peer->host->wake(peer->host, peer);
}

void peer_init(Peer *peer, PeerHost *host, const char *name, PeerSettings settings) {
    *peer = (Peer){
        .host = host,
        .name = name,
        .settings = settings,
        .leads = strcasecmp(host->name, name) < 0,
    };
    list_init(&peer->lines);
    session_init(&peer->session, host->handler, wake_for_session, name);
}

static bool has_open_line(const Peer *peer) {
    return peer->chosen && peer->chosen->state == LINE_OPEN;
}

static bool has_opening_line(const Peer *peer) {
    LIST_FOR_EACH (line, &peer->lines, Line, entry)
        if (line->state < LINE_OPEN)
            return true;
    return false;
}

void peer_configure(Peer *peer, PeerSettings settings, uint64_t now) {
    /* Shorter times hold only from now on: the peer has yet to learn of them. */
    if (settings.heartbeat < peer->settings.heartbeat || settings.timeout < peer->settings.timeout)
        peer->heard_at = peer->acknowledged_at = now;
    peer->settings = settings;
    peer->back_off = 0;
    peer_probe(peer);
}

void peer_probe(Peer *peer) {
    if (has_open_line(peer))
        heartbeat_ask(&peer->chosen->heartbeat);
    if (!has_opening_line(peer))
        peer->dial_at = 0;
    peer->host->wake(peer->host, peer);
}

bool peer_has_answered(const Peer *peer) {
    return has_open_line(peer) && !heartbeat_is_asking(&peer->chosen->heartbeat);
}

static void set_state(Peer *peer, PeerState state) {
    const PeerState before = peer->state;
    peer->state = state;
    if (state != before)
        peer->host->changed(peer->host, peer, before);
}

void peer_end_session(Peer *peer, const Fault *fault) {
    if (peer->chosen)
        line_close(peer->chosen, fault, peer->session_number);
    peer->session_number = 0;
    peer->round_trip = 0;
    peer->host->failed(peer->host, peer, fault);
    session_end(&peer->session);
    set_state(peer, PEER_DOWN);
}

void peer_hang_up(Peer *peer, const Fault *fault) {
    LIST_FOR_EACH (line, &peer->lines, Line, entry)
        line_close(line, fault, peer->session_number);
    if (peer->session_number != 0)
        peer_end_session(peer, fault);
}

/* Two heartbeats are missing, so another connection is worth trying. */
static uint64_t suspect_at(const Peer *peer) {
    return peer->heard_at + 2 * peer->settings.heartbeat;
}

/*
 * A silence may begin up to one heartbeat after the last byte, and once it is over the next dial
 * may be half a heartbeat away. Adding both keeps every silence below the timeout invisible.
 */
static uint64_t lifetime(const Peer *peer) {
    return peer->settings.timeout + peer->settings.heartbeat * 3 / 2;
}

void peer_update_state(Peer *peer, uint64_t now) {
    if (peer->session.is_up)
        set_state(peer, has_open_line(peer) && now < suspect_at(peer) ? PEER_CONNECTED
                                                                      : PEER_RECONNECTING);
}

static void check_session(Peer *peer, uint64_t now) {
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
    peer_end_session(peer, &fault);
}

static uint64_t line_deadline(const Line *line) {
    return line->state < LINE_OPEN ? line->attached_at + HANDSHAKE_SECONDS * NS_PER_SECOND
                                   : UINT64_MAX;
}

void peer_run(Peer *peer, uint64_t now) {
    if (peer->session.is_up)
        check_session(peer, now);
    LIST_FOR_EACH (line, &peer->lines, Line, entry) {
        if (now < line_deadline(line))
            continue;
        Fault fault;
        fault_set(&fault, CAUSE_HANDSHAKE_TIMEOUT, "no session opened within %d s of TLS",
                  HANDSHAKE_SECONDS);
        line_close(line, &fault, 0);
        peer->host->failed(peer->host, peer, &fault);
    }
    peer_update_state(peer, now);
}

static uint64_t dial_deadline(const Peer *peer) {
    return peer->settings.has_address && peer->state != PEER_CONNECTED ? peer->dial_at : UINT64_MAX;
}

uint64_t peer_deadline(const Peer *peer) {
    uint64_t deadline = dial_deadline(peer);
    LIST_FOR_EACH (line, &peer->lines, Line, entry)
        deadline = MIN(deadline, line_deadline(line));
    if (has_open_line(peer) && peer->chosen->heartbeat.due != 0)
        deadline = MIN(deadline, peer->chosen->heartbeat.due);
    if (peer->state == PEER_CONNECTED)
        deadline = MIN(deadline, suspect_at(peer));
    if (peer->session.is_up)
        deadline = MIN(deadline, peer->heard_at + lifetime(peer));
    return deadline;
}

/* While a session's time runs out, fresh dials beat waiting for TCP's ever slower retries. */
static uint64_t dial_patience(const Peer *peer) {
    if (!peer->session.is_up)
        return DIAL_PATIENCE;
    return MIN(MAX(peer->settings.heartbeat / 2, 4 * peer->round_trip), DIAL_PATIENCE);
}

/* A slow handshake means a busy peer, which more handshakes would only make slower. */
void peer_await_handshake(Peer *peer, uint64_t now) {
    const uint64_t limit = HANDSHAKE_SECONDS * NS_PER_SECOND;
    peer->dial_at =
        now + (peer->session.is_up ? MIN(peer->settings.timeout / 2, limit) : 2 * limit);
}

void peer_schedule_redial(Peer *peer, uint64_t now) {
    if (has_opening_line(peer)) {
        peer_await_handshake(peer, now);
        return;
    }
    peer->back_off = MIN(MAX(2 * peer->back_off, FIRST_BACK_OFF), LAST_BACK_OFF);
    const uint64_t delay =
        peer->session.is_up ? MIN(peer->back_off, dial_patience(peer)) : peer->back_off;
    /* Nodes that lost a peer together should not all come back together. */
    const uint64_t jitter = (peer->host->incarnation ^ now) % (delay / 4 + 1);
    peer->dial_at = now + delay - jitter;
}

bool peer_take_dial(Peer *peer, uint64_t now) {
    if (now < dial_deadline(peer))
        return false;
    peer->dial_at = now + dial_patience(peer);
    return true;
}

void peer_dial_failed(Peer *peer, const Fault *fault, uint64_t now) {
    if (peer->state == PEER_CONNECTED)
        return;
    peer->host->failed(peer->host, peer, fault);
    peer_schedule_redial(peer, now);
    peer->host->wake(peer->host, peer);
}
