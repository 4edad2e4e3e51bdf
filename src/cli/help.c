#include "cli/arguments.h"
#include "cli/command-table.h"
#include "cli/commands/commands.h"
#include <string.h>

static void print_option(const Option *option, char letter) {
    char form[64];
    snprintf(form, sizeof form, "%c%c%c --%s %s", letter ? '-' : ' ', letter ? letter : ' ',
             letter ? ',' : ' ', option->name, option->value ? option->value : "");
    printf("  %-23s %s\n", form, option->help);
}

static void print_lines(const char *prefix, const char *lines) {
    do {
        const int length = (int)strcspn(lines, "\n");
        printf("  %s%s%.*s\n", prefix, *prefix && length > 0 ? " " : "", length, lines);
        lines += length + (lines[length] == '\n');
    } while (*lines);
}

static void print_overview(void) {
    puts("Usage: bindermesh [-c FILE] [--name NODE] COMMAND ...\n\n"
         "Calls the binder services of a Linux cluster, sets the cluster up, and inspects\n"
         "and controls this host's node (its bindermesh daemons).\n\n"
         "Commands:");
    for (size_t i = 0; commands[i]; i++)
        printf("  %-11s %s\n", commands[i]->name, commands[i]->summary);
    puts("\nOptions:");
    for (size_t i = 0; i < OPTION_COUNT; i++)
        print_option(&common_options[i], common_letters[i]);
    puts("\nExit status: 0 success, 1 failure, 2 invalid command line or conf file.\n\n"
         "Example:\n  bindermesh -c cluster.conf --name alpha list");
}

void help_print(const Command *command) {
    if (!command) {
        print_overview();
        return;
    }
    char prefix[64];
    snprintf(prefix, sizeof prefix, "bindermesh %s", command->name);
    puts("Usage:");
    print_lines(prefix, command->arguments ? command->arguments : "");
    printf("\n%s\n", command->summary);
    if (command->details)
        printf("\n%s\n", command->details);
    puts("\nOptions:");
    for (size_t i = 0; i < COMMAND_MAX_OPTIONS && command->options[i].name; i++)
        print_option(&command->options[i], 0);
    if (command->reports)
        print_option(&common_options[OPTION_JSON], 0);
    puts("  `bindermesh --help` lists the options that all commands take.\n\nExample:");
    print_lines("", command->example);
}

static ExitStatus run_help(const Invocation *invocation) {
    const Command *command = NULL;
    if (invocation->argc > 0 && commands_find(invocation->argv[0], &command) != EXIT_DONE)
        return EXIT_USAGE;
    help_print(command);
    return EXIT_DONE;
}

const Command command_help = {
    .name = "help",
    .arguments = "[COMMAND]",
    .summary = "Show how a command is used",
    .example = "bindermesh help call",
    .max_arguments = 1,
    .run = run_help,
};
