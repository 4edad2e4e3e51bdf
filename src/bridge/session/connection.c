#include "base/clock.h"
#include "bridge/session/peer-machine-private.h"
#include <string.h>

/* Only a connection that lasted this long resets the back-off, so a failing peer stays slow. */
#define STEADY_AFTER NS_PER_SECOND

static void make_room(PeerMachine *peer) {
    Connection *oldest = NULL;
    size_t count = 0;
    LIST_FOR_EACH (connection, &peer->connections, Connection, entry) {
        count += connection->state != CONNECTION_CLOSING;
        if (!oldest && connection->state != CONNECTION_CLOSING && connection != peer->chosen)
            oldest = connection;
    }
    if (oldest && count >= PEER_MAX_CONNECTIONS)
        connection_retire(oldest);
}

void connection_attach(Connection *connection, PeerMachine *peer, uint64_t serial, uint64_t now) {
    make_room(peer);
    peer->node->attached_at = now;
    *connection = (Connection){.peer = peer, .serial = serial, .attached_at = now};
    list_append(&peer->connections, &connection->entry);
    const HelloFrame hello = {PROTOCOL_VERSION, PROTOCOL_OLDEST_VERSION, peer->node->incarnation,
                              peer->node->abilities};
    frame_put(&connection->control, &(Frame){.kind = FRAME_HELLO, .hello = hello});
    peer_machine_await_handshake(peer, now);
    peer->node->wake(peer->node, peer);
}

static void mark_closing(Connection *connection) {
    connection->state = CONNECTION_CLOSING;
    if (connection->peer->chosen == connection)
        connection->peer->chosen = NULL;
}

void connection_detach(Connection *connection, const Fault *fault, uint64_t now) {
    PeerMachine *peer = connection->peer;
    if (connection->state != CONNECTION_CLOSING && (connection == peer->chosen || !peer->chosen))
        peer->node->failed(peer->node, peer, fault);
    if (connection->heartbeat.their_interval != 0 && now - connection->attached_at >= STEADY_AFTER)
        peer->back_off = 0;
    mark_closing(connection);
    list_unlink(&connection->entry);
    buffer_deinit(&connection->input);
    wire_writer_deinit(&connection->control);
    connection->peer = NULL;
    peer_machine_update_state(peer, now);
    if (peer->state != PEER_CONNECTED)
        peer_machine_schedule_redial(peer, now);
    peer->node->wake(peer->node, peer);
}

void connection_close(Connection *connection, const Fault *fault, uint64_t ended_session) {
    if (connection->state == CONNECTION_CLOSING)
        return;
    const WireBytes text = {(const uint8_t *)fault->message, strlen(fault->message)};
    frame_put(&connection->control,
              &(Frame){.kind = FRAME_GOODBYE, .goodbye = {ended_session, fault->cause, text}});
    mark_closing(connection);
    connection->peer->node->wake(connection->peer->node, connection->peer);
}

void connection_retire(Connection *connection) {
    static const Fault superseded = {.cause = CAUSE_SUPERSEDED};
    connection_close(connection, &superseded, 0);
}

/* A session that outlived a bad frame would be sent that frame again, for ever. */
void connection_refuse(Connection *connection, const Fault *fault) {
    PeerMachine *peer = connection->peer;
    if (connection == peer->chosen) {
        peer_machine_end_session(peer, fault);
    } else if (connection->state != CONNECTION_CLOSING) {
        connection_close(connection, fault, 0);
        peer->node->failed(peer->node, peer, fault);
    }
}

static void refuse_frame(Connection *connection, const char *error) {
    Fault fault;
    connection_refuse(connection,
                      fault_set(&fault, CAUSE_PROTOCOL_ERROR, "malformed frame: %s", error));
}

/* From here on only this connection is listened to, so the count that goes out on it is final. */
static void choose(Connection *connection, uint64_t offer) {
    PeerMachine *peer = connection->peer;
    if (peer->chosen)
        connection_retire(peer->chosen);
    peer->chosen = connection;
    peer->last_offer = offer;
    const OpenFrame open = {peer->session_number, offer, peer->session.is_up,
                            peer->session.received};
    frame_put(&connection->control, &(Frame){.kind = FRAME_OPEN, .open = open});
}

static void open_session(Connection *connection, uint64_t received_by_peer, uint64_t now) {
    PeerMachine *peer = connection->peer;
    connection->state = CONNECTION_OPEN;
    heartbeat_ask(&connection->heartbeat);
    peer->heard_at = peer->acknowledged_at = now;
    peer->n_connections++;
    if (!peer->session.is_up)
        session_begin(&peer->session);
    session_resume(&peer->session, received_by_peer);
    peer->dial_at = now; /* as soon as this connection falls silent */
}

static void meet_incarnation(Connection *connection, const HelloFrame *hello) {
    PeerMachine *peer = connection->peer;
    LIST_FOR_EACH (other, &peer->connections, Connection, entry)
        if (other->state != CONNECTION_NEW)
            connection_retire(other);
    Fault fault;
    if (peer->session.is_up)
        peer_machine_end_session(peer,
                                 fault_set(&fault, CAUSE_RESTARTED, "its bridge has restarted"));
    peer->session_number = 0;
    peer->last_offer = 0;
    peer->session.abilities = hello->abilities & peer->node->abilities;
    peer->incarnation = hello->incarnation;
    peer->incarnation_serial = connection->serial;
}

static void receive_hello(Connection *connection, const HelloFrame *hello) {
    PeerMachine *peer = connection->peer;
    if (hello->oldest_version > PROTOCOL_VERSION || hello->version < PROTOCOL_OLDEST_VERSION) {
        Fault fault;
        fault_set(&fault, CAUSE_PROTOCOL_VERSION,
                  "%s speaks protocol versions %u to %u, and %s speaks %d to %d", peer->name,
                  hello->oldest_version, hello->version, peer->node->name, PROTOCOL_OLDEST_VERSION,
                  PROTOCOL_VERSION);
        connection_refuse(connection, &fault);
        return;
    }
    /* A greeting can be so late that its sender has since died and been replaced. */
    const bool is_stranger = hello->incarnation != peer->incarnation;
    if ((is_stranger && connection->serial < peer->incarnation_serial) ||
        (peer->leads && !is_stranger && connection->serial < peer->last_offer)) {
        connection_retire(connection);
        return;
    }
    if (is_stranger)
        meet_incarnation(connection, hello);
    connection->state = CONNECTION_GREETED;
    if (!peer->leads)
        return;
    if (peer->session_number == 0)
        peer->session_number = connection->serial;
    choose(connection, connection->serial);
    connection->state = CONNECTION_OFFERED;
}

static void receive_offer(Connection *connection, const OpenFrame *offer, uint64_t now) {
    PeerMachine *peer = connection->peer;
    if (offer->offer <= peer->last_offer) {
        connection_retire(connection);
        return;
    }
    Fault fault;
    if (offer->session != peer->session_number) {
        if (peer->session.is_up) {
            fault_set(&fault, CAUSE_SESSION_LOST, "%s has ended the session", peer->name);
            fault.remote = true;
            peer_machine_end_session(peer, &fault);
        }
        if (offer->resumed) {
            fault_set(&fault, CAUSE_SESSION_LOST, "%s has ended the session", peer->node->name);
            connection_close(connection, &fault, offer->session);
            return;
        }
    }
    peer->session_number = offer->session;
    choose(connection, offer->offer);
    open_session(connection, offer->received, now);
}

static void receive_open(Connection *connection, const OpenFrame *open, uint64_t now) {
    const PeerMachine *peer = connection->peer;
    if (connection->state == CONNECTION_GREETED)
        receive_offer(connection, open, now);
    else if (connection->state != CONNECTION_OFFERED)
        refuse_frame(connection, "the session is open already");
    else if (open->session != peer->session_number || open->offer != peer->last_offer)
        refuse_frame(connection, "the answer does not match the offer");
    else
        open_session(connection, open->received, now);
}

static void receive_goodbye(Connection *connection, const GoodbyeFrame *goodbye) {
    PeerMachine *peer = connection->peer;
    mark_closing(connection);
    if (goodbye->cause == CAUSE_SUPERSEDED)
        return;
    Fault fault;
    fault_set(&fault, goodbye->cause, "it says: %.*s", (int)goodbye->text.size,
              goodbye->text.size ? (const char *)goodbye->text.data : "");
    fault.remote = true;
    if (goodbye->session != 0 && goodbye->session == peer->session_number)
        peer_machine_end_session(peer, &fault);
    else if (!peer->chosen)
        peer->node->failed(peer->node, peer, &fault);
}

static void receive_beat(Connection *connection, const BeatFrame *beat, uint64_t now) {
    PeerMachine *peer = connection->peer;
    uint64_t round_trip = 0;
    heartbeat_receive(&connection->heartbeat, beat, now, &round_trip);
    if (round_trip == 0)
        return;
    peer->round_trip = round_trip;
    session_note_round_trip(&peer->session, round_trip, now);
}

static void receive_frame(Connection *connection, const uint8_t *bytes, size_t size, uint64_t now) {
    PeerMachine *peer = connection->peer;
    Frame frame;
    const char *error =
        frame_parse(&frame, (WireBytes){bytes + FRAME_PREFIX_SIZE, size - FRAME_PREFIX_SIZE});
    if (error)
        refuse_frame(connection, error);
    else if ((frame.kind == FRAME_HELLO) != (connection->state == CONNECTION_NEW))
        refuse_frame(connection, "the greeting must come first, and once");
    else if (frame.kind == FRAME_UNKNOWN)
        return;
    else if (frame.kind == FRAME_HELLO)
        receive_hello(connection, &frame.hello);
    else if (frame.kind == FRAME_OPEN)
        receive_open(connection, &frame.open, now);
    else if (frame.kind == FRAME_GOODBYE)
        receive_goodbye(connection, &frame.goodbye);
    else if (connection->state != CONNECTION_OPEN)
        refuse_frame(connection, "no session is open");
    else if (frame.kind == FRAME_BEAT)
        receive_beat(connection, &frame.beat, now);
    else
        session_receive(&peer->session, &frame, size, now);
}

/* Returns the size of the whole frames that it handled. */
static size_t receive_frames(Connection *connection, const uint8_t *bytes, size_t size,
                             uint64_t now) {
    size_t done = 0;
    while (connection->state != CONNECTION_CLOSING && size - done >= FRAME_PREFIX_SIZE) {
        const size_t needed = frame_size(bytes + done);
        if (needed > FRAME_PREFIX_SIZE + FRAME_MAX_SIZE)
            refuse_frame(connection, "it is longer than the limit");
        if (connection->state == CONNECTION_CLOSING || needed > size - done)
            break;
        receive_frame(connection, bytes + done, needed, now);
        done += needed;
    }
    return done;
}

void connection_receive(Connection *connection, WireBytes bytes, uint64_t now) {
    Buffer *input = &connection->input;
    if (connection->state == CONNECTION_CLOSING || bytes.size == 0)
        return;
    if (connection->state == CONNECTION_OPEN)
        connection->peer->heard_at = now;
    connection->peer->node->wake(connection->peer->node, connection->peer);

    const bool continues = input->size > 0;
    const size_t done = continues ? 0 : receive_frames(connection, bytes.data, bytes.size, now);
    if (buffer_append(input, bytes.data + done, bytes.size - done) < 0) {
        Fault fault;
        connection_refuse(connection, fault_set(&fault, CAUSE_LIMIT, "out of memory"));
    } else if (continues) {
        const size_t handled = receive_frames(connection, input->data, input->size, now);
        if (handled > 0)
            buffer_consume(input, handled);
    }
}

static void put_beat(Connection *connection, WireWriter *out, bool asks, uint64_t now) {
    PeerMachine *peer = connection->peer;
    BeatFrame beat = heartbeat_make(&connection->heartbeat, peer->settings.heartbeat,
                                    peer->node->beat_origin, now);
    beat.wants_answer |= asks;
    frame_put(out, &(Frame){.kind = FRAME_BEAT, .beat = beat});
}

/* Gives back what a burst made grow, so that an idle peer costs little. */
static void trim(Connection *connection) {
    outbox_trim(&connection->peer->session.outbox);
    if (connection->input.size == 0)
        buffer_deinit(&connection->input);
}

void connection_output(Connection *connection, WireWriter *out, uint64_t now) {
    wire_writer_reset(out);
    if (connection->control.buffer.data || connection->control.failed) {
        wire_put_raw(out, connection->control.buffer.data, connection->control.buffer.size);
        out->failed |= connection->control.failed;
        wire_writer_deinit(&connection->control);
    }
    if (connection->state != CONNECTION_OPEN)
        return;
    Session *session = &connection->peer->session;
    const uint64_t due = connection->heartbeat.due;
    const bool asks = session_take_question(session, now);
    if (asks || now >= due)
        put_beat(connection, out, asks, now);
    if (due != 0 && now >= due)
        trim(connection);
    /* In one TLS record with large frames, it would count their time on the line as delay. */
    if (asks)
        return;
    session_output(session, out, now);
    if (session_take_question(session, now))
        put_beat(connection, out, true, now);
}
