/* Checks and carries out what an endpoint asks of the broker. */
#pragma once

#include "driver/broker/proc.h"

/* A malformed request gets its sender dropped. */
void request_handle(Proc *proc, const Record *record);
