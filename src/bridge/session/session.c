#include "bridge/session/session-state.h"

enum {
    /* So much may be received before it is acknowledged in a frame of its own. */
    ACKNOWLEDGE_SIZE = 128 << 10
};

void session_init(Session *session, SessionHandler *handler, SessionWake *wake,
                  const char *peer_name) {
    *session = (Session){.handler = handler, .wake = wake, .peer_name = peer_name};
    outbox_init(&session->outbox);
}

void session_begin(Session *session) {
    session->is_up = true;
    session->n_begun++;
    session->handler->up(session->handler, session);
}

void session_end(Session *session) {
    if (!session->is_up)
        return;
    session->is_up = false;
    session->congested = session->has_unasked = false;
    session->handler->down(session->handler, session);
    session->owner = NULL;
    session->failure.cause = CAUSE_NONE;
    session->received = session->received_reported = 0;
    session->unreported_size = 0;
    outbox_deinit(&session->outbox);
    for (size_t slot = 0; slot < FRAME_SLOTS; slot++)
        buffer_deinit(&session->parts[slot]);
}

static bool is_working(const Session *session) {
    return session->is_up && session->failure.cause == CAUSE_NONE;
}

static void exceed(Session *session, const char *what) {
    fault_set(&session->failure, CAUSE_LIMIT, "%s", what);
    session->wake(session);
}

void session_fail(Session *session, const char *format, ...) {
    if (!is_working(session))
        return;
    va_list arguments;
    va_start(arguments, format);
    fault_set_list(&session->failure, CAUSE_PROTOCOL_ERROR, format, arguments);
    va_end(arguments);
    session->wake(session);
}

const char *session_peer_name(const Session *session) {
    return session->peer_name;
}

Abilities session_abilities(const Session *session) {
    return session->abilities;
}

void session_set_owner(Session *session, void *owner) {
    session->owner = owner;
}

void *session_owner(const Session *session) {
    return session->owner;
}

size_t session_window(const Session *session) {
    return session->outbox.window.size;
}

static size_t congested_size(const Session *session) {
    return MAX(SESSION_CONGESTED_SIZE, 4 * session_window(session));
}

bool session_is_congested(const Session *session) {
    return session->congested;
}

void session_send(Session *session, uint64_t channel, const WireWriter *head, WireBytes tail) {
    if (!is_working(session))
        return;
    const size_t size = head->buffer.size + tail.size;
    const size_t queued = outbox_size(&session->outbox) + size;
    if (size > SESSION_MAX_MESSAGE_SIZE) {
        exceed(session, "a message is too large to send");
    } else if (queued > SESSION_MAX_QUEUED_SIZE) {
        exceed(session, "too much waits to be acknowledged");
    } else if (head->failed ||
               outbox_add(&session->outbox, channel, wire_writer_bytes(head), tail) < 0) {
        exceed(session, "out of memory");
    } else {
        session->messages_sent++;
        session->congested |= queued >= congested_size(session);
        session->wake(session);
    }
}

static void acknowledge(Session *session, uint64_t count) {
    if (outbox_acknowledge(&session->outbox, count) < 0) {
        session_fail(session, "malformed frame: it acknowledges what was never sent, or goes back");
    } else if (session->congested && outbox_size(&session->outbox) <= congested_size(session) / 2) {
        session->congested = false;
        session->handler->drained(session->handler, session);
    }
}

void session_resume(Session *session, uint64_t received_by_peer) {
    if (is_working(session))
        acknowledge(session, received_by_peer);
    outbox_rewind(&session->outbox);
}

static void deliver(Session *session, WireBytes message) {
    session->messages_received++;
    session->handler->message(session->handler, session, message);
}

static void receive_part(Session *session, const PartFrame *part) {
    Buffer *whole = &session->parts[part->slot];
    if (whole->size + part->bytes.size > SESSION_MAX_MESSAGE_SIZE) {
        exceed(session, "a message in parts is larger than the limit");
    } else if (buffer_append(whole, part->bytes.data, part->bytes.size) < 0) {
        exceed(session, "out of memory");
    } else if (part->last) {
        deliver(session, (WireBytes){whole->data, whole->size});
        buffer_deinit(whole);
    }
}

void session_receive(Session *session, const Frame *frame, size_t size, uint64_t now) {
    if (!is_working(session))
        return;
    if (frame->kind == FRAME_ACK) {
        acknowledge(session, frame->ack);
        send_window_note_acknowledged(&session->outbox.window, session->outbox.position, now);
        return;
    }
    session->received++;
    session->unreported_size += size;
    if (frame->kind == FRAME_PART)
        receive_part(session, &frame->part);
    else
        deliver(session, frame->message);
}

bool session_take_question(Session *session, uint64_t now) {
    Outbox *outbox = &session->outbox;
    const bool has_backlog = is_working(session) && outbox_has_backlog(outbox);
    const bool needs_delay = has_backlog && send_window_needs_delay(&outbox->window, now);
    outbox->is_draining = needs_delay && outbox->large_size > 0;
    if (needs_delay && !outbox->is_draining)
        send_window_forget_delay(&outbox->window);
    else if (!has_backlog || !session->has_unasked)
        return false;
    session->has_unasked = false;
    return true;
}

void session_note_round_trip(Session *session, uint64_t round_trip, uint64_t now) {
    const bool is_idle = outbox_in_flight(&session->outbox) <= SESSION_SMALL_SIZE;
    send_window_note_round_trip(&session->outbox.window, round_trip, is_idle, now);
}

void session_output(Session *session, WireWriter *out, uint64_t now) {
    if (!is_working(session))
        return;
    WireBytes frames;
    if (outbox_take(&session->outbox, &frames) < 0) {
        exceed(session, "out of memory");
        return;
    }
    if (frames.size > 0) {
        Outbox *outbox = &session->outbox;
        const size_t in_flight = outbox_in_flight(outbox);
        send_window_note_sent(&outbox->window, outbox->position + in_flight, in_flight,
                              outbox_has_backlog(outbox) && !outbox->is_draining, now);
        session->has_unasked |= frames.size > SESSION_SMALL_SIZE;
    }
    const bool can_piggyback = frames.size > 0 || out->buffer.size > 0;
    if (session->received != session->received_reported &&
        (can_piggyback || session->unreported_size >= ACKNOWLEDGE_SIZE)) {
        frame_put(out, &(Frame){.kind = FRAME_ACK, .ack = session->received});
        session->received_reported = session->received;
        session->unreported_size = 0;
    }
    wire_put_raw(out, frames.data, frames.size);
}
