/*
 * From lines to sections of entries, with inih.
 *
 * What inih does with long lines, indented lines and comments is fixed when it is compiled, and
 * differs between distributions. So it is given one line at a time, shortened to a size that every
 * build takes, and it decides whether that is a comment or a key. The value comes from the whole
 * line, and words.c finds the comment in it. inih cuts section names at 49 characters and never
 * reports an empty section, so the headers are read here.
 */
#include "config/blanks.h"
#include "config/parser.h"
#include <errno.h>
#include <ini.h>
#include <string.h>

enum {
    SHORT_LINE_SIZE = 192 /* inih takes 200 bytes by default */
};

typedef struct Reader {
    Parser *parser;
    const char *text; /* the current line, trimmed */
    int length;
    unsigned line;
    Section *section;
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
    if (++parser->n_sections > CONFIG_MAX_SECTIONS)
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

static int add_entry(Reader *reader, const char *key) {
    Parser *parser = reader->parser;
    if (!reader->section)
        return reject_line(reader, "a section header such as [node] before the first key");
    Entry *entry = parser_allocate(parser, 1, sizeof *entry);
    if (!entry)
        return -ENOMEM;
    entry->key = copy_trimmed(parser, key, key + strlen(key));
    const char *value = reader->text + strcspn(reader->text, "=:") + 1;
    entry->value = copy_trimmed(parser, value, reader->text + reader->length);
    entry->line = reader->line;
    list_append(&reader->section->entries, &entry->link);
    if (!entry->key || !entry->value)
        return -ENOMEM;
    return *entry->key && !strpbrk(entry->key, " \t") ? 0 : reject_line(reader, "KEY = VALUE");
}

static int on_entry(void *user, UNUSED const char *section, const char *key, const char *value) {
    Reader *reader = user;
    if (!value) /* some builds allow a key alone */
        return false;
    reader->result = add_entry(reader, key);
    return true;
}

/* Keeps the first blank of each run, so that any number of them may stand before the "=". */
static void shorten_line(const Reader *reader, char out[SHORT_LINE_SIZE]) {
    const char *end = reader->text + reader->length;
    size_t used = 0;
    for (const char *at = reader->text; at < end;) {
        const size_t blank = blank_at(at, end);
        const size_t size = MAX(blank, 1);
        if (used + size >= SHORT_LINE_SIZE)
            break;
        memcpy(out + used, at, size);
        used += size;
        at += size;
        if (blank > 0)
            blanks_trim(&at, &end);
    }
    out[used] = '\0';
}

static int read_line(Reader *reader) {
    if (reader->length > 0 && reader->text[0] == '[')
        return add_section(reader);
    char line[SHORT_LINE_SIZE];
    shorten_line(reader, line);
    const int fault = ini_parse_string(line, on_entry, reader);
    if (fault < 0)
        return parser_fail(reader->parser, 0, "%s", strerror(ENOMEM));
    return fault ? reject_line(reader, "KEY = VALUE on one line, a [section] or a comment")
                 : reader->result;
}

int syntax_read(Parser *parser, const Buffer *text) {
    Reader reader = {.parser = parser};
    const char *text_end = (const char *)text->data + text->size;
    for (const char *next = (const char *)text->data; next < text_end;) {
        const char *end = memchr(next, '\n', (size_t)(text_end - next));
        reader.text = next;
        next = end + 1;
        blanks_trim(&reader.text, &end);
        reader.length = (int)(end - reader.text);
        reader.line = ++parser->n_lines;
        const int r = read_line(&reader);
        if (r < 0)
            return r;
    }
    return 0;
}
