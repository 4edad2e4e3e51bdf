/* What an endpoint asks of the intercepted process that it works for. */
#pragma once

#include "driver/link/program.h"

/* For the `program` of an OpenDevice. */
extern const ProgramCalls program_calls;
