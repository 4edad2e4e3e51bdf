/*
 * A session with one peer, as the rest of the bridge sees it. It outlives connections. While it
 * lasts, each message sent is delivered exactly once; when it ends, both sides drop everything,
 * and nothing of it ever reaches a later session. A peer has at most one session at a time.
 *
 * Order: the messages of one channel arrive in the order sent. A channel is any number that the
 * sender picks; it costs nothing and the receiver does not see it. Across channels the order holds
 * too, with one exception: a message above SESSION_SMALL_SIZE, and those that wait behind it on
 * its channel, may be overtaken. So a channel that carries only small messages is never overtaken.
 */
#pragma once

#include "bridge/session/abilities.h"
#include "bridge/session/wire.h"

enum {
    SESSION_SMALL_SIZE = 8 << 10,
    SESSION_MAX_MESSAGE_SIZE = 8 << 20,
    SESSION_MIN_WINDOW = 32 << 10,
    SESSION_MAX_WINDOW = 16 << 20,
    /* Bytes not yet acknowledged: from here on, or from four windows, a session is congested... */
    SESSION_CONGESTED_SIZE = 4 << 20,
    /* ...and here it ends. */
    SESSION_MAX_QUEUED_SIZE = 256 << 20,
};

typedef struct Session Session;
typedef struct SessionHandler SessionHandler;

/*
 * Embedded in its owner. The functions may send on, and fail, any session. None of them is ever
 * called from inside a function of this header.
 */
struct SessionHandler {
    void (*up)(SessionHandler *handler, Session *session);
    /* `message` is valid until the function returns. */
    void (*message)(SessionHandler *handler, Session *session, WireBytes message);
    /* The session was congested, and its queue has fallen to half of that mark. */
    void (*drained)(SessionHandler *handler, Session *session);
    /* Follows every `up`. Sending does nothing by now, and `session` is gone on return. */
    void (*down)(SessionHandler *handler, Session *session);
};

/* The peer's name as the conf file has it, proved by its certificate. */
const char *session_peer_name(const Session *session);

/* Those that both sides have. They stay the same from `up` to `down`. */
Abilities session_abilities(const Session *session);

/* The handler's own state for this session; NULL at first. */
void session_set_owner(Session *session, void *owner);
void *session_owner(const Session *session);

/*
 * Queues a copy of one message: what `head` holds, followed by `tail`, which may be empty. It
 * leaves at the end of the loop's turn, together with the others. There is no error to handle: if
 * `head` has failed, memory runs out or a limit above is passed, the session ends soon after.
 */
void session_send(Session *session, uint64_t channel, const WireWriter *head, WireBytes tail);

/*
 * The bytes in flight that keep the path to the peer full, by its measured bandwidth and delay. It
 * grows only while it is used up, so a sender with a window of its own must keep that larger.
 */
size_t session_window(const Session *session);

/* While this is true, send only what cannot wait, and go on at `drained`. */
bool session_is_congested(const Session *session);

/*
 * The peer broke the protocol, or the session cannot go on. No further message is delivered; the
 * reason goes to the log, the status and the peer, and `down` follows soon after.
 */
void session_fail(Session *session, const char *format, ...) PRINTF_LIKE(2, 3);
