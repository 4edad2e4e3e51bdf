#include "config/parser.h"
#include "config/arena.h"
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
    SHOWN_VALUE_MAX = 300
};

int parser_fail(Parser *parser, unsigned line, const char *format, ...) {
    char *text = parser->error->text;
    const size_t room = sizeof parser->error->text;
    const int used = line ? snprintf(text, room, "%.1000s:%u: ", parser->shown_path, line)
                          : snprintf(text, room, "%.1000s: ", parser->shown_path);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text + used, room - (size_t)used, format, arguments);
    va_end(arguments);
    return -EINVAL;
}

int parser_reject(Parser *parser, const Entry *entry, const char *text, const char *expected) {
    return parser_fail(parser, entry->line, "%s: bad value \"%.*s%s\": expected %s", entry->key,
                       SHOWN_VALUE_MAX, text, strlen(text) > SHOWN_VALUE_MAX ? "..." : "",
                       expected);
}

void *parser_allocate(Parser *parser, size_t count, size_t item_size) {
    void *memory = arena_allocate(&parser->config->arena, count, item_size);
    if (!memory)
        parser_fail(parser, 0, "%s", strerror(ENOMEM));
    return memory;
}

char *parser_copy(Parser *parser, const char *text, size_t size) {
    char *copy = parser_allocate(parser, size + 1, 1);
    return copy ? memcpy(copy, text, size) : NULL;
}
