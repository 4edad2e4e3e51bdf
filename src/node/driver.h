/* Choosing between the kernel's driver and ours. */
#pragma once

#include "config/handoff.h"

/* Sets `driver` and `device` in the facts. On failure it has logged the cause and the cure. */
int driver_choose(const Config *config, HandoffFacts *facts);

/* The kernel's device for a domain, which lies beside the one for binder; or "" on our driver. */
void driver_locate(HandoffFacts *facts, Domain domain);

/* Whether some process holds handle 0 on the device of these facts. It waits for no answer. */
bool driver_has_manager(const Config *config, const HandoffFacts *facts);
