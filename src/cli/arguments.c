#include "cli/arguments.h"
#include "base/android-release.h"
#include "base/text.h"
#include "cli/command-table.h"
#include <ctype.h>
#include <string.h>

const Option common_options[OPTION_COUNT] = {
    [OPTION_CONF] = {"conf", "FILE", "the conf file (default: $BINDERMESH_CONF)"},
    [OPTION_NAME] = {"name", "NODE", "the node to use, if several run on this host"},
    [OPTION_ANDROID] = {"android", "N", "the Android release: " RELEASE_CHOICES},
    [OPTION_DOMAIN] = {"domain", "DOMAIN", "use binder (the default), hwbinder or vndbinder"},
    [OPTION_JSON] = {"json", NULL, "report as JSON"},
    [OPTION_HELP] = {"help", NULL, "show this help, or the help of COMMAND"},
    [OPTION_VERSION] = {"version", NULL, "show the version"},
};

const char common_letters[OPTION_COUNT] = {[OPTION_CONF] = 'c', [OPTION_HELP] = 'h'};

typedef struct Parser {
    Invocation *invocation;
    const char *common[OPTION_COUNT];
    char **next;
} Parser;

typedef struct Match {
    const Option *option;
    const char **value;
    const char *attached; /* the value, if it is in the same word */
} Match;

static bool match_long(const Option *option, const char *word, const char **value, Match *match) {
    const size_t length = option->name ? strlen(option->name) : 0;
    if (length == 0 || word[1] != '-' || strncmp(word + 2, option->name, length) != 0)
        return false;
    const char *rest = word + 2 + length;
    *match = (Match){option, value, *rest == '=' ? rest + 1 : NULL};
    return *rest == '=' || *rest == '\0';
}

static bool match_option(Parser *parser, const char *word, Match *match) {
    const Command *command = parser->invocation->command;
    for (size_t i = 0; command && i < COMMAND_MAX_OPTIONS; i++)
        if (match_long(&command->options[i], word, &parser->invocation->values[i], match))
            return true;
    for (size_t i = 0; i < OPTION_COUNT; i++) {
        if (match_long(&common_options[i], word, &parser->common[i], match))
            return true;
        if (word[1] == common_letters[i]) {
            *match = (Match){&common_options[i], &parser->common[i], word[2] ? word + 2 : NULL};
            return true;
        }
    }
    return false;
}

/* A single letter, as other programs take it, suggests the option that begins with it. */
static const char *suggest_option(const Command *command, const char *word) {
    const char *names[COMMAND_MAX_OPTIONS + OPTION_COUNT];
    size_t count = 0;
    for (size_t i = 0; command && i < COMMAND_MAX_OPTIONS && command->options[i].name; i++)
        names[count++] = command->options[i].name;
    for (size_t i = 0; i < OPTION_COUNT; i++)
        names[count++] = common_options[i].name;
    char typed[64];
    word += strspn(word, "-");
    snprintf(typed, sizeof typed, "%.*s", (int)strcspn(word, "=.0123456789"), word);
    if (strlen(typed) > 1)
        return text_find_nearest(typed, names, count);
    for (size_t i = 0; i < count; i++)
        if (names[i][0] == typed[0])
            return names[i];
    return NULL;
}

static ExitStatus refuse_option(const Invocation *invocation, const char *word) {
    const char *nearest = suggest_option(invocation->command, word);
    return nearest ? command_misused(invocation, "there is no option \"%s\"; did you mean --%s?",
                                     word, nearest)
                   : command_misused(invocation, "there is no option \"%s\"", word);
}

static ExitStatus take_option(Parser *parser, const char *word) {
    Match match;
    if (!match_option(parser, word, &match))
        return refuse_option(parser->invocation, word);
    const Option *option = match.option;
    if (!option->value && match.attached)
        return command_misused(parser->invocation, "--%s takes no value", option->name);
    if (option->value && !match.attached && !*parser->next)
        return command_misused(parser->invocation, "%s needs a value: %s", word, option->value);
    *match.value = !option->value ? "" : match.attached ? match.attached : *parser->next++;
    Invocation *invocation = parser->invocation;
    if (invocation->n_given == COMMAND_MAX_GIVEN)
        return command_misused(invocation, "more than %d options", COMMAND_MAX_GIVEN);
    invocation->given[invocation->n_given++] = (GivenOption){option, *match.value};
    return EXIT_DONE;
}

static bool looks_like_option(const char *word) {
    return word[0] == '-' && word[1] != '\0' && !isdigit((unsigned char)word[1]);
}

static ExitStatus take_words(Parser *parser) {
    Invocation *invocation = parser->invocation;
    bool verbatim = false;
    bool value_follows = false;
    ExitStatus status = EXIT_DONE;
    while (status == EXIT_DONE && *parser->next) {
        char *word = *parser->next++;
        const Command *command = invocation->command;
        if (!verbatim && !value_follows && looks_like_option(word)) {
            verbatim = strcmp(word, "--") == 0;
            status = verbatim ? EXIT_DONE : take_option(parser, word);
        } else if (!command) {
            status = commands_find(word, &invocation->command);
        } else {
            invocation->argv[invocation->argc++] = word;
            verbatim = verbatim || invocation->argc == command->verbatim_after;
            value_follows = !value_follows && command->takes_value && command->takes_value(word);
        }
    }
    invocation->argv[invocation->argc] = NULL;
    return status;
}

static ExitStatus apply_common(const Parser *parser) {
    Invocation *invocation = parser->invocation;
    invocation->conf_path = parser->common[OPTION_CONF];
    invocation->node_name = parser->common[OPTION_NAME];
    invocation->android = parser->common[OPTION_ANDROID];
    invocation->json = parser->common[OPTION_JSON];

    Release release;
    if (invocation->android && release_parse(invocation->android, &release) < 0)
        return command_misused(invocation, "--android \"%s\": expected " RELEASE_CHOICES,
                               invocation->android);
    const char *domain = parser->common[OPTION_DOMAIN];
    while (domain && strcmp(domain, domain_name(invocation->domain)) != 0)
        if (++invocation->domain == DOMAIN_COUNT)
            return command_misused(
                invocation, "--domain \"%s\": expected binder, hwbinder or vndbinder", domain);
    return EXIT_DONE;
}

/* To ping(8) and its like, -c gives a count. */
static bool has_count_for_conf(const Invocation *invocation) {
    const char *path = invocation->conf_path;
    if (!path || !*path || path[strspn(path, "0123456789")] || access(path, F_OK) == 0)
        return false;
    const Option *options = invocation->command->options;
    for (size_t i = 0; i < COMMAND_MAX_OPTIONS && options[i].name; i++)
        if (strcmp(options[i].name, "count") == 0)
            return true;
    return false;
}

static ExitStatus check_fit(const Invocation *invocation) {
    const Command *command = invocation->command;
    if (!command)
        return command_misused(invocation, "a command is missing");
    if (has_count_for_conf(invocation))
        return command_misused(invocation, "-c names the conf file; did you mean --count %s?",
                               invocation->conf_path);
    if (invocation->json && !command->reports)
        return command_misused(invocation, "%s has no report to give as JSON", command->name);
    if (invocation->argc < command->min_arguments)
        return command_misused(invocation, "too few arguments; expected: %s %.*s", command->name,
                               (int)strcspn(command->arguments, "\n"), command->arguments);
    if (command->max_arguments != COMMAND_ANY_NUMBER && invocation->argc > command->max_arguments)
        return command_misused(invocation, "one argument too many: \"%s\"",
                               invocation->argv[command->max_arguments]);
    return EXIT_DONE;
}

ExitStatus arguments_parse(Arguments *arguments, int argc, char **argv) {
    char **words = argc > 0 ? argv + 1 : argv;
    *arguments = (Arguments){.invocation.argv = words};
    Parser parser = {.invocation = &arguments->invocation, .next = words};
    ExitStatus status = take_words(&parser);
    arguments->help = parser.common[OPTION_HELP];
    arguments->version = parser.common[OPTION_VERSION];
    if (status != EXIT_DONE || arguments->help || arguments->version)
        return status;
    status = apply_common(&parser);
    return status == EXIT_DONE ? check_fit(&arguments->invocation) : status;
}
