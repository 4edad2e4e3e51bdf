#pragma once

#include "cli/common/command.h"

/* `bindermesh call NAME METHOD [JSON]...` */
ExitStatus call_method(const Invocation *invocation);
