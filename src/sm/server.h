/* Puts the Manager on handle 0, and runs it on one thread. */
#pragma once

#include "config/handoff.h"

/* Answers the hand-over, and serves until SIGTERM (true) or a failure, which it logs (false). */
bool server_run(Handoff *handoff);
