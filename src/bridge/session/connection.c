#include "base/clock.h"
#include "bridge/session/peer-machine-private.h"
#include <string.h>

/* Only a line that lasted this long resets the back-off, so a peer that always fails stays slow. */
#define STEADY_AFTER NS_PER_SECOND

static void make_room(Peer *peer) {
    Line *oldest = NULL;
    size_t count = 0;
    LIST_FOR_EACH (line, &peer->lines, Line, entry) {
        count += line->state != LINE_CLOSING;
        if (!oldest && line->state != LINE_CLOSING && line != peer->chosen)
            oldest = line;
    }
    if (oldest && count >= PEER_MAX_LINES)
        line_retire(oldest);
}

void line_attach(Line *line, Peer *peer, uint64_t serial, uint64_t now) {
    make_room(peer);
    *line = (Line){.peer = peer, .serial = serial, .attached_at = now};
    list_append(&peer->lines, &line->entry);
    const HelloFrame hello = {PROTOCOL_VERSION, PROTOCOL_OLDEST_VERSION, peer->host->incarnation};
    frame_put(&line->control, &(Frame){.kind = FRAME_HELLO, .hello = hello});
    peer_await_handshake(peer, now);
    peer->host->wake(peer->host, peer);
}

static void mark_closing(Line *line) {
    line->state = LINE_CLOSING;
    if (line->peer->chosen == line)
        line->peer->chosen = NULL;
}

void line_detach(Line *line, const Fault *fault, uint64_t now) {
    Peer *peer = line->peer;
    if (line->state != LINE_CLOSING && (line == peer->chosen || !peer->chosen))
        peer->host->failed(peer->host, peer, fault);
    if (line->heartbeat.their_interval != 0 && now - line->attached_at >= STEADY_AFTER)
        peer->back_off = 0;
    mark_closing(line);
    list_unlink(&line->entry);
    buffer_deinit(&line->input);
    wire_writer_deinit(&line->control);
    line->peer = NULL;
    peer_update_state(peer, now);
    if (peer->state != PEER_CONNECTED)
        peer_schedule_redial(peer, now);
    peer->host->wake(peer->host, peer);
}

void line_close(Line *line, const Fault *fault, uint64_t ended_session) {
    if (line->state == LINE_CLOSING)
        return;
    const WireBytes text = {(const uint8_t *)fault->message, strlen(fault->message)};
    frame_put(&line->control,
              &(Frame){.kind = FRAME_GOODBYE, .goodbye = {ended_session, fault->cause, text}});
    mark_closing(line);
    line->peer->host->wake(line->peer->host, line->peer);
}

void line_retire(Line *line) {
    static const Fault superseded = {.cause = CAUSE_SUPERSEDED};
    line_close(line, &superseded, 0);
}

/* A session that outlived a bad frame would be sent that frame again, for ever. */
void line_refuse(Line *line, const Fault *fault) {
    Peer *peer = line->peer;
    if (line == peer->chosen) {
        peer_end_session(peer, fault);
    } else if (line->state != LINE_CLOSING) {
        line_close(line, fault, 0);
        peer->host->failed(peer->host, peer, fault);
    }
}

static void refuse_frame(Line *line, const char *error) {
    Fault fault;
    line_refuse(line, fault_set(&fault, CAUSE_PROTOCOL_ERROR, "malformed frame: %s", error));
}

/* From here on only this line is listened to, so the count that goes out on it is final. */
static void choose(Line *line, uint64_t offer) {
    Peer *peer = line->peer;
    if (peer->chosen)
        line_retire(peer->chosen);
    peer->chosen = line;
    peer->last_offer = offer;
    const OpenFrame open = {peer->session_number, offer, peer->session.is_up,
                            peer->session.received};
    frame_put(&line->control, &(Frame){.kind = FRAME_OPEN, .open = open});
}

static void open_session(Line *line, uint64_t received_by_peer, uint64_t now) {
    Peer *peer = line->peer;
    line->state = LINE_OPEN;
    heartbeat_ask(&line->heartbeat);
    peer->heard_at = peer->acknowledged_at = now;
    peer->n_connections++;
    if (!peer->session.is_up)
        session_begin(&peer->session);
    session_resume(&peer->session, received_by_peer);
    peer->dial_at = now; /* as soon as this line falls silent */
}

static void meet_incarnation(Line *line, uint64_t incarnation) {
    Peer *peer = line->peer;
    LIST_FOR_EACH (other, &peer->lines, Line, entry)
        if (other->state != LINE_NEW)
            line_retire(other);
    Fault fault;
    if (peer->session.is_up)
        peer_end_session(peer, fault_set(&fault, CAUSE_RESTARTED, "its bridge has restarted"));
    peer->session_number = 0;
    peer->last_offer = 0;
    peer->incarnation = incarnation;
    peer->incarnation_serial = line->serial;
}

static void receive_hello(Line *line, const HelloFrame *hello) {
    Peer *peer = line->peer;
    if (hello->oldest_version > PROTOCOL_VERSION || hello->version < PROTOCOL_OLDEST_VERSION) {
        Fault fault;
        fault_set(&fault, CAUSE_PROTOCOL_VERSION,
                  "%s speaks protocol versions %u to %u, and %s speaks %d to %d", peer->name,
                  hello->oldest_version, hello->version, peer->host->name, PROTOCOL_OLDEST_VERSION,
                  PROTOCOL_VERSION);
        line_refuse(line, &fault);
        return;
    }
    /* A greeting can be so late that its sender has since died and been replaced. */
    const bool is_stranger = hello->incarnation != peer->incarnation;
    if ((is_stranger && line->serial < peer->incarnation_serial) ||
        (peer->leads && !is_stranger && line->serial < peer->last_offer)) {
        line_retire(line);
        return;
    }
    if (is_stranger)
        meet_incarnation(line, hello->incarnation);
    line->state = LINE_GREETED;
    if (!peer->leads)
        return;
    if (peer->session_number == 0)
        peer->session_number = line->serial;
    choose(line, line->serial);
    line->state = LINE_OFFERED;
}

static void receive_offer(Line *line, const OpenFrame *offer, uint64_t now) {
    Peer *peer = line->peer;
    if (offer->offer <= peer->last_offer) {
        line_retire(line);
        return;
    }
    Fault fault;
    if (offer->session != peer->session_number) {
        if (peer->session.is_up) {
            fault_set(&fault, CAUSE_SESSION_LOST, "%s has ended the session", peer->name);
            fault.remote = true;
            peer_end_session(peer, &fault);
        }
        if (offer->resumed) {
            fault_set(&fault, CAUSE_SESSION_LOST, "%s has ended the session", peer->host->name);
            line_close(line, &fault, offer->session);
            return;
        }
    }
    peer->session_number = offer->session;
    choose(line, offer->offer);
    open_session(line, offer->received, now);
}

static void receive_open(Line *line, const OpenFrame *open, uint64_t now) {
    const Peer *peer = line->peer;
    if (line->state == LINE_GREETED)
        receive_offer(line, open, now);
    else if (line->state != LINE_OFFERED)
        refuse_frame(line, "the session is open already");
    else if (open->session != peer->session_number || open->offer != peer->last_offer)
        refuse_frame(line, "the answer does not match the offer");
    else
        open_session(line, open->received, now);
}

static void receive_goodbye(Line *line, const GoodbyeFrame *goodbye) {
    Peer *peer = line->peer;
    mark_closing(line);
    if (goodbye->cause == CAUSE_SUPERSEDED)
        return;
    Fault fault;
    fault_set(&fault, goodbye->cause, "it says: %.*s", (int)goodbye->text.size,
              goodbye->text.size ? (const char *)goodbye->text.data : "");
    fault.remote = true;
    if (goodbye->session != 0 && goodbye->session == peer->session_number)
        peer_end_session(peer, &fault);
    else if (!peer->chosen)
        peer->host->failed(peer->host, peer, &fault);
}

static void receive_frame(Line *line, const uint8_t *bytes, size_t size, uint64_t now) {
    Peer *peer = line->peer;
    Frame frame;
    const char *error =
        frame_parse(&frame, (WireBytes){bytes + FRAME_PREFIX_SIZE, size - FRAME_PREFIX_SIZE});
    if (error)
        refuse_frame(line, error);
    else if ((frame.kind == FRAME_HELLO) != (line->state == LINE_NEW))
        refuse_frame(line, "the greeting must come first, and once");
    else if (frame.kind == FRAME_UNKNOWN)
        return;
    else if (frame.kind == FRAME_HELLO)
        receive_hello(line, &frame.hello);
    else if (frame.kind == FRAME_OPEN)
        receive_open(line, &frame.open, now);
    else if (frame.kind == FRAME_GOODBYE)
        receive_goodbye(line, &frame.goodbye);
    else if (line->state != LINE_OPEN)
        refuse_frame(line, "no session is open");
    else if (frame.kind == FRAME_BEAT)
        heartbeat_receive(&line->heartbeat, &frame.beat, now, &peer->round_trip);
    else
        session_receive(&peer->session, &frame, size);
}

/* Returns the size of the whole frames that it handled. */
static size_t receive_frames(Line *line, const uint8_t *bytes, size_t size, uint64_t now) {
    size_t done = 0;
    while (line->state != LINE_CLOSING && size - done >= FRAME_PREFIX_SIZE) {
        const size_t needed = frame_size(bytes + done);
        if (needed > FRAME_PREFIX_SIZE + FRAME_MAX_SIZE)
            refuse_frame(line, "it is longer than the limit");
        if (line->state == LINE_CLOSING || needed > size - done)
            break;
        receive_frame(line, bytes + done, needed, now);
        done += needed;
    }
    return done;
}

void line_receive(Line *line, WireBytes bytes, uint64_t now) {
    Buffer *input = &line->input;
    if (line->state == LINE_CLOSING || bytes.size == 0)
        return;
    if (line->state == LINE_OPEN)
        line->peer->heard_at = now;
    line->peer->host->wake(line->peer->host, line->peer);

    const bool continues = input->size > 0;
    const size_t done = continues ? 0 : receive_frames(line, bytes.data, bytes.size, now);
    if (buffer_append(input, bytes.data + done, bytes.size - done) < 0) {
        Fault fault;
        line_refuse(line, fault_set(&fault, CAUSE_LIMIT, "out of memory"));
    } else if (continues) {
        const size_t handled = receive_frames(line, input->data, input->size, now);
        if (handled > 0)
            buffer_consume(input, handled);
    }
}

static void put_beat(Line *line, WireWriter *out, uint64_t now) {
    Peer *peer = line->peer;
    const BeatFrame beat =
        heartbeat_make(&line->heartbeat, peer->settings.heartbeat, peer->host->beat_origin, now);
    frame_put(out, &(Frame){.kind = FRAME_BEAT, .beat = beat});
    /* What a burst made grow is given back here, so an idle peer costs little. */
    outbox_trim(&peer->session.outbox);
    if (line->input.size == 0)
        buffer_deinit(&line->input);
}

void line_output(Line *line, WireWriter *out, uint64_t now) {
    wire_writer_reset(out);
    if (line->control.buffer.data || line->control.failed) {
        wire_put_raw(out, line->control.buffer.data, line->control.buffer.size);
        out->failed |= line->control.failed;
        wire_writer_deinit(&line->control);
    }
    if (line->state != LINE_OPEN)
        return;
    if (now >= line->heartbeat.due)
        put_beat(line, out, now);
    session_output(&line->peer->session, out);
}
