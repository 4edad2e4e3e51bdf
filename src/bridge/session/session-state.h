/* The inside of a session: numbering, acknowledging and putting parts together. */
#pragma once

#include "bridge/session/frame.h"
#include "bridge/session/outbox.h"
#include "bridge/session/session.h"

/* Called when a session has something to send, or has failed. It must only take note. */
typedef void SessionWake(Session *session);

struct Session {
    SessionHandler *handler;
    SessionWake *wake;
    const char *peer_name;
    Abilities abilities;    /* agreed with the peer's present incarnation */
    uint64_t messages_sent; /* these three count over all sessions with the peer */
    uint64_t messages_received;
    uint64_t n_begun;

    bool is_up;
    void *owner;
    Fault failure; /* unless CAUSE_NONE, why it has to end */

    Outbox outbox;
    bool congested;
    bool has_unasked; /* large frames have gone out since an acknowledgement was asked for */

    uint64_t received; /* numbered frames */
    uint64_t received_reported;
    size_t unreported_size;
    Buffer parts[FRAME_SLOTS];
};

void session_init(Session *session, SessionHandler *handler, SessionWake *wake,
                  const char *peer_name);

/* These call the handler. Ending a session that is not up does nothing. */
void session_begin(Session *session);
void session_end(Session *session);

/* A new connection takes over, and the peer has this many of our frames. */
void session_resume(Session *session, uint64_t received_by_peer);

/* Takes a FRAME_ACK, FRAME_MESSAGE or FRAME_PART of `size` bytes. */
void session_receive(Session *session, const Frame *frame, size_t size, uint64_t now);

/* Appends the next frames. An acknowledgement rides with them, or with what `out` holds already. */
void session_output(Session *session, WireWriter *out, uint64_t now);

/*
 * Whether to ask the peer for an answer now, once. It brings an acknowledgement, which the peer
 * would otherwise hold back, and a round trip, which the window needs.
 */
bool session_take_question(Session *session, uint64_t now);
void session_note_round_trip(Session *session, uint64_t round_trip, uint64_t now);
