/* BINDER_WRITE_READ of an intercepted thread. */
#pragma once

#include "agent/device/program-thread.h"

/* Answers the thread's notification. */
void exchange_serve(ProgramThread *thread, uint64_t address);
