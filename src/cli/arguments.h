/* The command line. Options may stand before the command, or anywhere after it. */
#pragma once

#include "cli/common/command.h"

typedef enum CommonOption {
    OPTION_CONF,
    OPTION_NAME,
    OPTION_ANDROID,
    OPTION_DOMAIN,
    OPTION_JSON,
    OPTION_HELP,
    OPTION_VERSION,
    OPTION_COUNT,
} CommonOption;

extern const Option common_options[OPTION_COUNT];
/* Their one-letter forms, or 0. */
extern const char common_letters[OPTION_COUNT];

typedef struct Arguments {
    Invocation invocation; /* complete, unless one of these two is set */
    bool help;
    bool version;
} Arguments;

/* Reorders `argv`, into which the result points. */
ExitStatus arguments_parse(Arguments *arguments, int argc, char **argv);
