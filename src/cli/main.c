#include "base/log.h"
#include "cli/arguments.h"
#include "cli/command-table.h"
#include <errno.h>
#include <string.h>

int main(int argc, char **argv) {
    log_set_name("bindermesh");
    Arguments arguments;
    ExitStatus status = arguments_parse(&arguments, argc, argv);
    if (status != EXIT_DONE)
        return status;

    if (arguments.help)
        help_print(arguments.invocation.command);
    else if (arguments.version)
        puts("bindermesh " PACKAGE_VERSION);
    else
        status = arguments.invocation.command->run(&arguments.invocation);

    if (fflush(stdout) != 0)
        return command_failed("cannot write the output: %s", strerror(errno));
    return ferror(stdout) ? command_failed("cannot write the output") : status;
}
