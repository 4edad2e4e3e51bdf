#include "cli/common/command.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/text.h"
#include <stdarg.h>
#include <string.h>

enum {
    MESSAGE_SIZE = 4096,
    MAX_SECONDS = 1000000000,
};

const char *invocation_option(const Invocation *invocation, const char *name) {
    const Option *options = invocation->command->options;
    for (size_t i = 0; i < COMMAND_MAX_OPTIONS && options[i].name; i++)
        if (strcmp(options[i].name, name) == 0)
            return invocation->values[i];
    return NULL;
}

const char *invocation_repeated_option(const Invocation *invocation, const char *name,
                                       size_t index) {
    for (size_t i = 0; i < invocation->n_given; i++)
        if (strcmp(invocation->given[i].option->name, name) == 0 && index-- == 0)
            return invocation->given[i].value;
    return NULL;
}

ExitStatus invocation_seconds(const Invocation *invocation, const char *name, uint64_t *ns) {
    const char *text = invocation_option(invocation, name);
    if (!text)
        return EXIT_DONE;
    char *end = NULL;
    const double seconds = strtod(text, &end);
    if (end == text || (*end && strcmp(end, "s") != 0) || !(seconds >= 0 && seconds <= MAX_SECONDS))
        return command_misused(invocation, "--%s \"%s\": expected seconds, such as 5 or 0.2", name,
                               text);
    *ns = (uint64_t)(seconds * (double)NS_PER_SECOND);
    return EXIT_DONE;
}

ExitStatus invocation_count(const Invocation *invocation, const char *name, uint32_t *count) {
    const char *text = invocation_option(invocation, name);
    if (!text)
        return EXIT_DONE;
    int64_t value;
    if (!text_parse_integer(text, 1, INT32_MAX, &value))
        return command_misused(invocation, "--%s \"%s\": expected a whole number from 1 to %d",
                               name, text, INT32_MAX);
    *count = (uint32_t)value;
    return EXIT_DONE;
}

ExitStatus command_misused(const Invocation *invocation, const char *format, ...) {
    char message[MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    log_error("%s", message);
    const Command *command = invocation->command;
    log_info("see `bindermesh %s%s--help`", command ? command->name : "", command ? " " : "");
    return EXIT_USAGE;
}

ExitStatus command_failed(const char *format, ...) {
    char message[MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    fflush(stdout);
    log_error("%s", message);
    return EXIT_FAILED;
}

ExitStatus command_print_json(json_t *value) {
    /* As ASCII it is safe on a terminal too. */
    AUTO_FREE char *text = json_dumps(value, JSON_ENSURE_ASCII);
    json_decref(value);
    if (!text)
        return command_failed("out of memory");
    puts(text);
    return EXIT_DONE;
}
