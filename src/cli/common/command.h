/* A command of the `bindermesh` program. Its one description drives parsing and help alike. */
#pragma once

#include "base/macros.h"
#include "driver/abi.h"
#include <jansson.h>
#include <stdbool.h>

typedef enum ExitStatus {
    EXIT_DONE = 0,
    EXIT_FAILED = 1,
    EXIT_USAGE = 2, /* wrong usage or conf */
} ExitStatus;

enum {
    COMMAND_MAX_OPTIONS = 6,
    COMMAND_MAX_GIVEN = 128, /* options on one command line */
    COMMAND_ANY_NUMBER = -1,
};

typedef struct Option {
    const char *name;  /* without the dashes */
    const char *value; /* its name in the help, such as "SECONDS"; NULL for a switch */
    const char *help;
} Option;

typedef struct Invocation Invocation;

typedef struct Command {
    const char *name;
    const char *arguments; /* for the usage line; a newline starts another form */
    const char *summary;   /* one short line */
    const char *details;   /* lines of at most 80 columns, or NULL */
    const char *example;   /* whole command lines, one to a line */
    Option options[COMMAND_MAX_OPTIONS];
    int min_arguments;
    int max_arguments;
    /* If not 0, all that follows this many arguments is an argument, even if it has dashes. */
    int verbatim_after;
    /* If set, tells the words after which the next one is an argument, even if it has dashes. */
    bool (*takes_value)(const char *word);
    bool reports; /* takes --json */
    ExitStatus (*run)(const Invocation *invocation);
} Command;

typedef struct GivenOption {
    const Option *option;
    const char *value;
} GivenOption;

struct Invocation {
    const Command *command;
    const char *conf_path; /* -c, or NULL */
    const char *node_name; /* --name, or NULL */
    const char *android;   /* --android, or NULL; it is a known release */
    Domain domain;
    bool json;
    const char *values[COMMAND_MAX_OPTIONS];
    GivenOption given[COMMAND_MAX_GIVEN]; /* in their order, with repeats */
    size_t n_given;
    int argc;    /* the arguments, without the command's name and its options */
    char **argv; /* ends with NULL */
};

/* The option's value, "" for a switch that was given, or NULL. */
const char *invocation_option(const Invocation *invocation, const char *name);
/* Each value of an option that may be repeated, counting from 0, and then NULL. */
const char *invocation_repeated_option(const Invocation *invocation, const char *name,
                                       size_t index);

/* These leave the result alone if the option is absent, and report a bad value as misuse. */
ExitStatus invocation_seconds(const Invocation *invocation, const char *name, uint64_t *ns);
ExitStatus invocation_count(const Invocation *invocation, const char *name, uint32_t *count);

/* Both log the message. The first points to the command's help too, and gives EXIT_USAGE. */
ExitStatus command_misused(const Invocation *invocation, const char *format, ...) PRINTF_LIKE(2, 3);
ExitStatus command_failed(const char *format, ...) PRINTF_LIKE(1, 2);

/* Prints the value on one line and releases it. NULL counts as running out of memory. */
ExitStatus command_print_json(json_t *value);
