/* Between peer.c, which keeps the time, and line.c, which speaks the frames. */
#pragma once

#include "bridge/session/peer-machine.h"

/* Ends the session or withdraws its offer, and closes the chosen line, saying why. */
void peer_end_session(Peer *peer, const Fault *fault);
void peer_update_state(Peer *peer, uint64_t now);
/* With back-off; but a line that is opening gets its time first. */
void peer_schedule_redial(Peer *peer, uint64_t now);

/* `ended_session` is a session's number, or 0. */
void line_close(Line *line, const Fault *fault, uint64_t ended_session);
