/*
 * From lines to sections of entries, with inih.
 *
 * inih cuts section names at 49 characters and never reports an empty section, so the line reader
 * takes the headers itself. It also cuts long lines, joins indented ones and sees comments inside
 * quotes; those are switched off, and words.c finds the comments.
 */
#include "config/blanks.h"
#include "config/parser.h"
#include <errno.h>
#include <ini.h>
#include <string.h>

typedef struct Reader {
    Parser *parser;
    const char *next; /* the first unread line */
    const char *end;
    const char *text; /* the current line, trimmed */
    int length;
    unsigned line;
    Section *section;
    size_t n_sections;
    int result;
} Reader;

static char *copy_trimmed(Parser *parser, const char *start, const char *end) {
    blanks_trim(&start, &end);
    return parser_copy(parser, start, (size_t)(end - start));
}

static int reject_line(const Reader *reader, const char *expected) {
    return parser_fail(reader->parser, reader->line, "cannot read \"%.*s\": expected %s",
                       MIN(reader->length, 200), reader->text, expected);
}

/* A glob may hold brackets, so the header ends at the one that only a comment follows. */
static const char *find_header_end(const char *start, const char *end) {
    for (const char *at = start; at < end; at++) {
        if (*at != ']')
            continue;
        const char *rest = at + 1;
        blanks_trim(&rest, &end);
        if (rest == end || *rest == ';' || *rest == '#')
            return at;
    }
    return NULL;
}

static int add_section(Reader *reader) {
    Parser *parser = reader->parser;
    const char *start = reader->text + 1;
    const char *end = find_header_end(start, reader->text + reader->length);
    if (!end)
        return reject_line(reader, "a section header such as [peer alpha], alone on its line");
    if (++reader->n_sections > CONFIG_MAX_SECTIONS)
        return parser_fail(parser, reader->line, "too many sections; expected at most %d",
                           CONFIG_MAX_SECTIONS);
    blanks_trim(&start, &end);
    const char *gap = start;
    while (gap < end && !blank_at(gap, end))
        gap++;

    Section *section = parser_allocate(parser, 1, sizeof *section);
    if (!section)
        return -ENOMEM;
    section->word = copy_trimmed(parser, start, gap);
    section->argument = copy_trimmed(parser, gap, end);
    section->line = reader->line;
    list_init(&section->entries);
    list_append(&parser->sections, &section->link);
    reader->section = section;
    return section->word && section->argument ? 0 : -ENOMEM;
}

static int add_entry(Reader *reader, const char *key, const char *value) {
    Parser *parser = reader->parser;
    if (!reader->section)
        return reject_line(reader, "a section header such as [node] before the first key");
    Entry *entry = parser_allocate(parser, 1, sizeof *entry);
    if (!entry)
        return -ENOMEM;
    entry->key = copy_trimmed(parser, key, key + strlen(key));
    entry->value = copy_trimmed(parser, value, value + strlen(value));
    entry->line = reader->line;
    list_append(&reader->section->entries, &entry->link);
    if (!entry->key || !entry->value)
        return -ENOMEM;
    return *entry->key && !strpbrk(entry->key, " \t") ? 0 : reject_line(reader, "KEY = VALUE");
}

static char *on_read(char *out, UNUSED int room, void *stream) {
    Reader *reader = stream;
    if (reader->next == reader->end || reader->result < 0)
        return NULL;
    const char *end = memchr(reader->next, '\n', (size_t)(reader->end - reader->next));
    reader->text = reader->next;
    reader->next = end + 1;
    reader->line++;
    blanks_trim(&reader->text, &end);
    reader->length = (int)(end - reader->text);

    const bool is_header = reader->length > 0 && reader->text[0] == '[';
    if (is_header)
        reader->result = add_section(reader);
    *(char *)mempcpy(out, reader->text, is_header ? 0 : (size_t)reader->length) = '\0';
    return out;
}

static int on_entry(void *user, UNUSED const char *section, const char *key, const char *value) {
    Reader *reader = user;
    reader->result = add_entry(reader, key, value);
    return reader->result == 0;
}

int syntax_read(Parser *parser, const Buffer *text) {
    ini_allow_multiline = false;
    ini_allow_inline_comments = false;
    ini_stop_on_first_error = true;
    ini_use_stack = false;
    ini_allow_realloc = false;
    ini_max_line = (int)text->size + 3; /* so every line fits */
    ini_initial_alloc = ini_max_line;

    Reader reader = {
        .parser = parser,
        .next = (const char *)text->data,
        .end = (const char *)text->data + text->size,
    };
    const int bad_line = ini_parse_stream(on_read, &reader, on_entry, &reader);
    if (reader.result < 0)
        return reader.result;
    if (bad_line < 0)
        return parser_fail(parser, 0, "%s", strerror(ENOMEM));
    return bad_line ? reject_line(&reader, "KEY = VALUE on one line, a [section] or a comment") : 0;
}
