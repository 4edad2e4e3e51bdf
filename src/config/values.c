/* From one entry's text to its field. */
#include "base/clock.h"
#include "base/text.h"
#include "config/address.h"
#include "config/schema.h"
#include "driver/abi.h"
#include <errno.h>
#include <grp.h>
#include <limits.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>

#define ALIAS_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
#define DIGITS "0123456789"
#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
#define LABEL_PREFIX "label:"

enum {
    ALIASES_MAX = 256,
    UID_MAP_MAX = 10000
};

/* Replaces %n and %%, after putting `folder`, if there is one, and a slash in front. */
static const char *expand(Parser *parser, const char *folder, const char *text) {
    const char *name = parser->config->node.name;
    size_t size = (folder ? strlen(folder) + 1 : 0) + strlen(text) + 1;
    for (const char *at = text; (at = strstr(at, "%n")); at++)
        size += strlen(name);
    char *expanded = parser_allocate(parser, size, 1);
    if (!expanded)
        return NULL;
    char *out = folder ? stpcpy(stpcpy(expanded, folder), "/") : expanded;
    for (const char *at = text; *at; at++) {
        if (at[0] == '%' && at[1] == 'n')
            out = stpcpy(out, name);
        else
            *out++ = *at;
        at += at[0] == '%' && (at[1] == 'n' || at[1] == '%');
    }
    return expanded;
}

static int parse_path(Parser *parser, const Entry *entry, const char *text, const char **path) {
    if (!*text || *text == '~')
        return parser_reject(parser, entry, text,
                             "a path that is absolute or starts at the conf file's folder");
    *path = expand(parser, *text == '/' ? NULL : parser->folder, text);
    if (!*path)
        return -ENOMEM;
    return strlen(*path) < PATH_MAX ? 0 : parser_reject(parser, entry, text, "a shorter path");
}

static int parse_node_name(Parser *parser, const Entry *entry, const char *text,
                           const char **name) {
    if (!config_is_node_name(text))
        return parser_reject(parser, entry, text, CONFIG_NAME_CHOICES);
    *name = text;
    return 0;
}

static int parse_address(Parser *parser, const Entry *entry, const char *text, bool is_local,
                         Address *address) {
    *address = (Address){0};
    if (!*text)
        return 0;
    char everywhere[ADDRESS_TEXT_SIZE];
    const bool is_wild = is_local && (*text == '*' || *text == ':');
    snprintf(everywhere, sizeof everywhere, "0.0.0.0%s", text + (*text == '*'));
    char host[ADDRESS_HOST_SIZE];
    if (address_parse(is_wild ? everywhere : text, host, &address->port) < 0 ||
        (is_wild && strcmp(host, "0.0.0.0") != 0))
        return parser_reject(parser, entry, text, ADDRESS_CHOICES);
    address->host = parser_copy(parser, host, strlen(host));
    return address->host ? 0 : -ENOMEM;
}

static int parse_driver(Parser *parser, const Entry *entry, const char *text,
                        DriverChoice *driver) {
    for (*driver = DRIVER_AUTO; *driver <= DRIVER_KERNEL; ++*driver)
        if (strcasecmp(text, driver_choice_name(*driver)) == 0)
            return 0;
    return parser_reject(parser, entry, text, "auto, userspace or kernel");
}

static int parse_transport(Parser *parser, const Entry *entry, const char *text,
                           TransportChoice *transport) {
    for (*transport = TRANSPORT_ZEROMQ; *transport <= TRANSPORT_DIRECT; ++*transport)
        if (strcasecmp(text, transport_choice_name(*transport)) == 0)
            return 0;
    return parser_reject(parser, entry, text, "zeromq or direct");
}

static int parse_switch(Parser *parser, const Entry *entry, const char *text, bool *on) {
    static const char *const words[] = {"no", "yes", "false", "true", "off", "on", "0", "1"};
    for (size_t i = 0; i < ARRAY_SIZE(words); i++) {
        if (strcasecmp(text, words[i]) == 0) {
            *on = i % 2;
            return 0;
        }
    }
    return parser_reject(parser, entry, text, "yes or no");
}

static int parse_duration(Parser *parser, const Entry *entry, const char *text, uint64_t *ns) {
    static const struct {
        const char *name;
        double ms;
    } units[] = {{"ms", 1}, {"s", 1e3}, {"sec", 1e3}, {"m", 6e4}, {"min", 6e4}, {"h", 36e5}};
    char *unit = NULL;
    const double number = strtod(text, &unit);
    const bool is_decimal = unit == text + strspn(text, DIGITS ".");
    unit += strspn(unit, " \t");
    for (size_t i = 0; is_decimal && i < ARRAY_SIZE(units); i++) {
        const double ms = number * units[i].ms + 0.5;
        if (strcasecmp(unit, units[i].name) != 0 || ms > UINT32_MAX)
            continue;
        *ns = (uint64_t)ms * NS_PER_MS;
        if (*ns >= SHORTEST_DURATION && *ns <= LONGEST_DURATION)
            return 0;
    }
    return parser_reject(parser, entry, text,
                         "a time from 10ms to 24h with its unit, such as 500ms, 1.5s or 2m");
}

/* The largest number is left out: to the kernel it means "no change". */
static bool parse_id(const char *text, uint32_t *id) {
    const unsigned long long number = strtoull(text, NULL, 10);
    *id = (uint32_t)number;
    return *text && text[strspn(text, DIGITS)] == '\0' && number < UINT32_MAX;
}

static int parse_user(Parser *parser, const Entry *entry, const char *text, Account *account) {
    *account = (Account){.is_set = true, .gid = GID_OF_USER};
    if (parse_id(text, &account->uid))
        return 0;
    const struct passwd *user = strlen(text) < LOGIN_NAME_MAX ? getpwnam(text) : NULL;
    if (!user)
        return parser_reject(parser, entry, text, "a user of this host, or a uid");
    account->uid = user->pw_uid;
    account->gid = user->pw_gid;
    return 0;
}

static int parse_gid(Parser *parser, const Entry *entry, const char *text, gid_t *gid) {
    if (parse_id(text, gid))
        return 0;
    const struct group *group = strlen(text) < LOGIN_NAME_MAX ? getgrnam(text) : NULL;
    if (!group)
        return parser_reject(parser, entry, text, "a group of this host, or a gid");
    *gid = group->gr_gid;
    return 0;
}

static int parse_group(Parser *parser, const Entry *entry, const char *text, Account *account) {
    if (!account->is_set)
        *account = (Account){.is_set = true, .uid = UID_UNCHANGED};
    return parse_gid(parser, entry, text, &account->gid);
}

/* What slips in from a missing comma, a comment or a word processor would silently never match. */
static int check_pattern(Parser *parser, const Entry *entry, const char *text) {
    if (*text == '!')
        return parser_reject(parser, entry, text, "a name or glob; there is no negation");
    for (const char *at = text; *at;) {
        uint32_t character = 0;
        const size_t size = text_decode_utf8(at, strnlen(at, 4), &character);
        const bool invisible = character <= ' ' || (character >= 0x7f && character <= 0xa0) ||
                               (character >= 0x2000 && character <= 0x206f) ||
                               character == 0x3000 || character == 0xfeff;
        if (size == 0 || invisible || strchr(";#\"'", *at))
            return parser_reject(parser, entry, text,
                                 "items with commas between them, and a blank before a comment");
        at += size;
    }
    return 0;
}

static int parse_patterns(Parser *parser, const Entry *entry, bool is_exact, Strings *patterns) {
    int r = words_read_list(parser, entry, patterns);
    for (size_t i = 0; r == 0 && i < patterns->count; i++) {
        r = check_pattern(parser, entry, patterns->items[i]);
        if (r == 0 && is_exact && strpbrk(patterns->items[i], "*?["))
            r = parser_reject(parser, entry, patterns->items[i], "an exact name, not a glob");
    }
    return r;
}

static int parse_command(Parser *parser, const Entry *entry, Strings *command) {
    const int r = words_read_command(parser, entry, command);
    if (r < 0)
        return r;
    const char *program = command->count ? command->items[0] : "";
    const bool is_path = strchr(program, '/');
    if (!*program || (!is_path && strpbrk(program, " \t")))
        return parser_reject(parser, entry, program, "a program and its arguments");
    for (size_t i = is_path; i < command->count; i++) {
        command->items[i] = expand(parser, NULL, command->items[i]);
        if (!command->items[i])
            return -ENOMEM;
    }
    return is_path ? parse_path(parser, entry, program, &command->items[0]) : 0;
}

/* The other lists have commas, which here would become a part of the value. */
static bool ends_in_separator(const Entry *entry, const char *word) {
    const char *written = strstr(entry->value, word);
    const char *after = written ? written + strlen(word) : NULL;
    return after && after[-1] == ',' && (*after == ' ' || *after == '\t');
}

static int parse_environment(Parser *parser, const Entry *entry, Strings *variables) {
    const int r = words_read_arguments(parser, entry, variables);
    for (size_t i = 0; r == 0 && i < variables->count; i++) {
        const char *word = variables->items[i];
        const size_t length = strspn(word, LETTERS DIGITS "_");
        if (length == 0 || word[length] != '=')
            return parser_reject(parser, entry, word,
                                 "NAME=VALUE, with quotes around a value that has blanks");
        if (i + 1 < variables->count && ends_in_separator(entry, word))
            return parser_reject(parser, entry, word, "only blanks between the variables");
        variables->items[i] = expand(parser, NULL, word);
        if (!variables->items[i])
            return -ENOMEM;
    }
    return r;
}

static int parse_mapping(Parser *parser, const Entry *entry, const char *text,
                         UidMapping *mapping) {
    const char *theirs = parser_copy(parser, text, strspn(text, DIGITS));
    if (!theirs)
        return -ENOMEM;
    const char *colon = text + strlen(theirs);
    colon += strspn(colon, " \t");
    if (*colon != ':' || !parse_id(theirs, &mapping->theirs))
        return parser_reject(parser, entry, text, "THEIR-UID:OUR-USER, such as 1000:2000");
    Account ours;
    const int r = parse_user(parser, entry, colon + 1 + strspn(colon + 1, " \t"), &ours);
    mapping->ours = ours.uid;
    return r;
}

static int parse_uid_map(Parser *parser, const Entry *entry, UidMap *map) {
    Strings words;
    int r = words_read_list(parser, entry, &words);
    if (r < 0)
        return r;
    if (words.count > UID_MAP_MAX)
        return parser_fail(parser, entry->line, "%s: too many pairs; expected at most %d",
                           entry->key, UID_MAP_MAX);
    *map = (UidMap){parser_allocate(parser, words.count, sizeof *map->items), words.count};
    if (!map->items)
        return -ENOMEM;
    for (size_t i = 0; r == 0 && i < words.count; i++) {
        r = parse_mapping(parser, entry, words.items[i], &map->items[i]);
        for (size_t j = 0; r == 0 && j < i; j++)
            if (map->items[j].theirs == map->items[i].theirs)
                r = parser_reject(parser, entry, words.items[i], "each of their uids only once");
    }
    return r;
}

/* Leaves it as NAME:CONTEXT without blanks. */
static int parse_alias(Parser *parser, const Entry *entry, const char **item) {
    const char *text = *item;
    const size_t size = strspn(text, ALIAS_CHARACTERS);
    const char *colon = text + size + strspn(text + size, " \t");
    if (size == 0 || size >= DEVICE_NAME_SIZE || *text == '.' || *colon != ':')
        return parser_reject(parser, entry, text,
                             "NAME:CONTEXT with a name in /dev, such as anbox-binder:binder");
    const char *context = colon + 1 + strspn(colon + 1, " \t");
    if (domain_find(context) == DOMAIN_COUNT)
        return parser_reject(parser, entry, text, "binder, hwbinder or vndbinder after the colon");
    char *alias = parser_allocate(parser, strlen(text) + 1, 1);
    if (!alias)
        return -ENOMEM;
    char *end = mempcpy(alias, text, size);
    *end = '\0';
    if (domain_find(alias) != DOMAIN_COUNT || strcmp(alias, "binderfs") == 0)
        return parser_reject(parser, entry, text, "a name that the driver does not have already");
    snprintf(end, strlen(context) + sizeof ":", ":%s", context);
    *item = alias;
    return 0;
}

static int parse_aliases(Parser *parser, const Entry *entry, Strings *aliases) {
    int r = words_read_list(parser, entry, aliases);
    if (r == 0 && aliases->count > ALIASES_MAX)
        return parser_fail(parser, entry->line, "%s: too many; expected at most %d", entry->key,
                           ALIASES_MAX);
    for (size_t i = 0; r == 0 && i < aliases->count; i++) {
        r = parse_alias(parser, entry, &aliases->items[i]);
        const char *alias = aliases->items[i];
        for (size_t j = 0; r == 0 && j < i; j++)
            if (strncmp(aliases->items[j], alias, strcspn(alias, ":") + 1) == 0)
                r = parser_reject(parser, entry, alias, "each name only once");
    }
    return r;
}

static int parse_principal(Parser *parser, const Entry *entry, const char *text,
                           Principal *principal) {
    if (strcmp(text, "*") == 0) {
        principal->kind = PRINCIPAL_EVERYONE;
        return 0;
    }
    if (*text == '@') {
        principal->kind = PRINCIPAL_GROUP;
        return parse_gid(parser, entry, text + 1, &principal->id);
    }
    if (strncasecmp(text, LABEL_PREFIX, strlen(LABEL_PREFIX)) == 0) {
        principal->kind = PRINCIPAL_LABEL;
        principal->label = text + strlen(LABEL_PREFIX);
        return *principal->label ? check_pattern(parser, entry, principal->label)
                                 : parser_reject(parser, entry, text, "a glob after the colon");
    }
    Account user;
    const int r = parse_user(parser, entry, text, &user);
    *principal = (Principal){.kind = PRINCIPAL_USER, .id = user.uid};
    return r;
}

static int parse_principals(Parser *parser, const Entry *entry, Principals *principals) {
    Strings words;
    int r = words_read_list(parser, entry, &words);
    if (r < 0)
        return r;
    Principal *items = parser_allocate(parser, words.count, sizeof *items);
    if (!items)
        return -ENOMEM;
    *principals = (Principals){.is_set = true, .items = items, .count = words.count};
    for (size_t i = 0; r == 0 && i < words.count; i++)
        r = parse_principal(parser, entry, words.items[i], &items[i]);
    return r;
}

static int parse_scalar(Parser *parser, const Entry *entry, ValueType type, void *field) {
    const char *text = NULL;
    const int r = words_read_one(parser, entry, &text);
    if (r < 0)
        return r;
    switch (type) {
    case VALUE_NODE_NAME:
        return parse_node_name(parser, entry, text, field);
    case VALUE_ADDRESS:
    case VALUE_LISTEN:
        return parse_address(parser, entry, text, type == VALUE_LISTEN, field);
    case VALUE_DRIVER:
        return parse_driver(parser, entry, text, field);
    case VALUE_ATTACH:
        return attach_mode_parse(text, field) < 0
                   ? parser_reject(parser, entry, text, ATTACH_CHOICES)
                   : 0;
    case VALUE_TRANSPORT:
        return parse_transport(parser, entry, text, field);
    case VALUE_RELEASE:
        return release_parse(text, field) < 0 ? parser_reject(parser, entry, text, RELEASE_CHOICES)
                                              : 0;
    case VALUE_SWITCH:
        return parse_switch(parser, entry, text, field);
    case VALUE_DURATION:
        return parse_duration(parser, entry, text, field);
    case VALUE_USER:
        return parse_user(parser, entry, text, field);
    case VALUE_GROUP:
        return parse_group(parser, entry, text, field);
    default:
        return parse_path(parser, entry, text, field);
    }
}

int value_parse(Parser *parser, const Entry *entry, ValueType type, void *field) {
    switch (type) {
    case VALUE_PATTERNS:
    case VALUE_NAMES:
        return parse_patterns(parser, entry, type == VALUE_NAMES, field);
    case VALUE_COMMAND:
        return parse_command(parser, entry, field);
    case VALUE_ENVIRONMENT:
        return parse_environment(parser, entry, field);
    case VALUE_ALIASES:
        return parse_aliases(parser, entry, field);
    case VALUE_UID_MAP:
        return parse_uid_map(parser, entry, field);
    case VALUE_PRINCIPALS:
        return parse_principals(parser, entry, field);
    default:
        return parse_scalar(parser, entry, type, field);
    }
}
