/* Between peer-machine.c, which keeps the time, and connection.c, which speaks the frames. */
#pragma once

#include "bridge/session/peer-machine.h"

/* Ends the session or withdraws its offer, and closes the chosen connection, saying why. */
void peer_machine_end_session(PeerMachine *peer, const Fault *fault);
void peer_machine_update_state(PeerMachine *peer, uint64_t now);
/* With back-off; but a connection that is opening gets its time first. */
void peer_machine_schedule_redial(PeerMachine *peer, uint64_t now);

/* `ended_session` is a session's number, or 0. */
void connection_close(Connection *connection, const Fault *fault, uint64_t ended_session);
