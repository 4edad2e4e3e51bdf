#include "cli/command-table.h"
#include "base/text.h"
#include "cli/commands/commands.h"
#include <string.h>

// clang-format off
const Command *const commands[] = {
    &command_run,
    &command_container,
    &command_wait,
    &command_list,
    &command_check,
    &command_describe,
    &command_call,
    &command_dump,
    &command_cmd,
    &command_ping,
    &command_watch,
    &command_trace,
    &command_status,
    &command_top,
    &command_doctor,
    &command_failures,
    &command_debug,
    &command_metrics,
    &command_reload,
    &command_restart,
    &command_service,
    &command_init,
    &command_add_node,
    &command_remove_node,
    &command_pack,
    &command_cert,
    &command_help,
    NULL,
};
// clang-format on

ExitStatus commands_find(const char *name, const Command **command) {
    const char *names[ARRAY_SIZE(commands)] = {0};
    for (size_t i = 0; commands[i]; i++) {
        names[i] = commands[i]->name;
        if (strcmp(commands[i]->name, name) == 0) {
            *command = commands[i];
            return EXIT_DONE;
        }
    }
    const char *nearest = text_find_nearest(name, names, ARRAY_SIZE(commands) - 1);
    if (nearest)
        return command_misused(&(Invocation){0}, "there is no command \"%s\"; did you mean \"%s\"?",
                               name, nearest);
    return command_misused(&(Invocation){0}, "there is no command \"%s\"", name);
}
