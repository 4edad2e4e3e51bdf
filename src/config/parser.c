#include "config/parser.h"
#include "config/arena.h"
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
    SHOWN_VALUE_MAX = 300
};

const ConfFile *parser_file_of(const Parser *parser, unsigned line) {
    const ConfFile *file = &parser->file;
    while (line > 0 && line <= file->lines_before)
        file = file->previous;
    return file;
}

Place parser_place(const Parser *parser, unsigned line) {
    const ConfFile *file = parser_file_of(parser, line);
    Place place;
    if (line)
        snprintf(place.text, sizeof place.text, "%.600s:%u", file->shown_path,
                 line - file->lines_before);
    else
        snprintf(place.text, sizeof place.text, "%.600s", file->shown_path);
    return place;
}

Place parser_cite(const Parser *parser, unsigned line, unsigned here) {
    const ConfFile *file = parser_file_of(parser, line);
    const bool is_other = file != parser_file_of(parser, here);
    Place place;
    snprintf(place.text, sizeof place.text, "line %u%s%.600s", line - file->lines_before,
             is_other ? " of " : "", is_other ? file->shown_path : "");
    return place;
}

int parser_read_file(Parser *parser, const char *shown_path, const uint8_t *bytes, size_t size) {
    ConfFile *previous = parser_allocate(parser, 1, sizeof *previous);
    if (!previous)
        return -ENOMEM;
    *previous = parser->file;
    parser->file = (ConfFile){previous, shown_path, parser->n_lines};
    CLEANUP(buffer_deinit) Buffer text = {0};
    return decode_text(parser, bytes, size, &text) ?: syntax_read(parser, &text);
}

int parser_fail(Parser *parser, unsigned line, const char *format, ...) {
    char *text = parser->error->text;
    const size_t room = sizeof parser->error->text;
    const int used = snprintf(text, room, "%s: ", parser_place(parser, line).text);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text + used, room - (size_t)used, format, arguments);
    va_end(arguments);
    return -EINVAL;
}

int parser_note(Parser *parser, unsigned line, const char *format, ...) {
    char text[CONFIG_ERROR_SIZE];
    const int used = snprintf(text, sizeof text, "%s: ", parser_place(parser, line).text);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text + used, sizeof text - (size_t)used, format, arguments);
    va_end(arguments);
    ConfigNote *note = parser_allocate(parser, 1, sizeof *note);
    if (!note)
        return -ENOMEM;
    note->text = parser_copy(parser, text, strlen(text));
    list_append(&parser->config->notes, &note->link);
    return note->text ? 0 : -ENOMEM;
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
