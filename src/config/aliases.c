/* [node] aliases: further names in /dev, each for one of the three contexts. */
#include "config/schema.h"
#include "driver/abi.h"
#include <errno.h>
#include <stdio.h>

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"

enum {
    MAX_ALIASES = 256
};

/* Leaves it as NAME:CONTEXT without blanks. */
static int parse_alias(Parser *parser, const Entry *entry, const char **item) {
    const char *text = *item;
    const size_t size = strspn(text, NAME_CHARACTERS);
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

int aliases_parse(Parser *parser, const Entry *entry, Strings *aliases) {
    int r = words_read_list(parser, entry, aliases);
    if (r == 0 && aliases->count > MAX_ALIASES)
        return parser_fail(parser, entry->line, "%s: too many; expected at most %d", entry->key,
                           MAX_ALIASES);
    for (size_t i = 0; r == 0 && i < aliases->count; i++) {
        r = parse_alias(parser, entry, &aliases->items[i]);
        const char *alias = aliases->items[i];
        for (size_t j = 0; r == 0 && j < i; j++)
            if (strncmp(aliases->items[j], alias, strcspn(alias, ":") + 1) == 0)
                r = parser_reject(parser, entry, alias, "each name only once");
    }
    return r;
}
