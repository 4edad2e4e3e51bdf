/* The list of commands, for the parser and the help. */
#pragma once

#include "cli/common/command.h"

/* In the order of the help, and ending with NULL. */
extern const Command *const commands[];

/* Reports an unknown name as misuse. */
ExitStatus commands_find(const char *name, const Command **command);

/* NULL gives the overview. */
void help_print(const Command *command);
