/*
 * Quotes and comments inside a value.
 *
 * A comment starts at a ';' or '#' that follows a blank, outside quotes. Single quotes keep
 * everything; in double quotes \" and \\ stand for the character and \xNN for a byte.
 */
#include "base/text.h"
#include "config/blanks.h"
#include "config/parser.h"
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

/* Words are never longer than their source, so all of them go into one copy of its size. */
typedef struct Scanner {
    Parser *parser;
    const Entry *entry;
    const char *at;
    const char *end;
    char *out;
} Scanner;

static int scanner_init(Scanner *scanner, Parser *parser, const Entry *entry) {
    *scanner = (Scanner){.parser = parser, .entry = entry, .at = entry->value};
    scanner->end = strchr(entry->value, '\0');
    scanner->out = parser_allocate(parser, strlen(entry->value) + 1, 1);
    return scanner->out ? 0 : -ENOMEM;
}

static int reject(const Scanner *scanner, const char *expected) {
    return parser_reject(scanner->parser, scanner->entry, scanner->entry->value, expected);
}

static bool is_quote(char character) {
    return character == '"' || character == '\'';
}

static void skip_blanks(Scanner *scanner) {
    for (size_t size = 0; (size = blank_at(scanner->at, scanner->end));)
        scanner->at += size;
}

static bool at_end(const Scanner *scanner) {
    const char *at = scanner->at;
    const char *start = scanner->entry->value;
    return !*at || ((*at == ';' || *at == '#') && (at == start || blank_before(start, at)));
}

/* Legacy code pages are fine in comments; in a value nobody can tell which one was meant. */
static int copy_character(Scanner *scanner) {
    uint32_t character = 0;
    const size_t size = text_decode_utf8(scanner->at, strnlen(scanner->at, 4), &character);
    if (size == 0)
        return reject(scanner, "UTF-8; save the file in that encoding");
    if (character < ' ' && character != '\t')
        return reject(scanner, "text without control characters");
    scanner->out = mempcpy(scanner->out, scanner->at, size);
    scanner->at += size;
    return 0;
}

static bool copy_escape(Scanner *scanner) {
    const char *at = scanner->at;
    if (at[0] == '\\' && (at[1] == '"' || at[1] == '\\')) {
        *scanner->out++ = at[1];
        scanner->at += 2;
        return true;
    }
    if (at[0] != '\\' || at[1] != 'x' || !isxdigit((uint8_t)at[2]) || !isxdigit((uint8_t)at[3]))
        return false;
    const char byte = (char)text_hex_byte(at + 2);
    if (byte == '\0')
        return false;
    *scanner->out++ = byte;
    scanner->at += 4;
    return true;
}

static int copy_quoted(Scanner *scanner) {
    const char quote = *scanner->at++;
    while (*scanner->at != quote) {
        if (!*scanner->at)
            return reject(scanner, "a closing quote");
        const int r = quote == '"' && copy_escape(scanner) ? 0 : copy_character(scanner);
        if (r < 0)
            return r;
    }
    scanner->at++;
    return 0;
}

static int refuse_curly_quote(const Scanner *scanner) {
    uint32_t character = 0;
    text_decode_utf8(scanner->at, strnlen(scanner->at, 4), &character);
    return character >= 0x2018 && character <= 0x201f ? reject(scanner, "straight quotes") : 0;
}

/* Copies up to `separator` or the end. A quote counts only at the start: paths hold apostrophes. */
static int copy_item(Scanner *scanner, char separator) {
    const char *start = scanner->out;
    skip_blanks(scanner);
    if (is_quote(*scanner->at)) {
        const int r = copy_quoted(scanner);
        skip_blanks(scanner);
        if (r == 0 && *scanner->at != separator && !at_end(scanner))
            return reject(scanner, "nothing but a comment after the closing quote");
        return r;
    }
    int r = refuse_curly_quote(scanner);
    while (r == 0 && *scanner->at != separator && !at_end(scanner))
        r = copy_character(scanner);
    for (size_t size = 0; (size = blank_before(start, scanner->out));)
        scanner->out -= size;
    return r;
}

int words_read_one(Parser *parser, const Entry *entry, const char **word) {
    Scanner scanner;
    int r = scanner_init(&scanner, parser, entry);
    if (r < 0)
        return r;
    *word = scanner.out;
    r = copy_item(&scanner, '\0');
    *scanner.out = '\0';
    return r;
}

static int strings_init(Parser *parser, Strings *words, const char *source) {
    /* Each word but the last takes a character and a separator. */
    *words = (Strings){parser_allocate(parser, strlen(source) / 2 + 2, sizeof(char *)), 0};
    return words->items ? 0 : -ENOMEM;
}

/* No item holds a comma, so a list reads the same with quotes around each item or around all. */
int words_read_list(Parser *parser, const Entry *entry, Strings *words) {
    Scanner scanner;
    if (scanner_init(&scanner, parser, entry) < 0 || strings_init(parser, words, entry->value) < 0)
        return -ENOMEM;
    char *joined = scanner.out;
    for (;;) {
        const int r = copy_item(&scanner, ',');
        if (r < 0)
            return r;
        if (at_end(&scanner))
            break;
        *scanner.out++ = *scanner.at++;
    }
    *scanner.out = '\0';
    for (char *item = NULL; (item = strsep(&joined, ","));) {
        const char *start = item;
        const char *end = strchr(item, '\0');
        blanks_trim(&start, &end);
        item[end - item] = '\0';
        if (*start)
            words->items[words->count++] = start;
    }
    return 0;
}

static int copy_argument(Scanner *scanner) {
    int r = refuse_curly_quote(scanner);
    while (r == 0 && *scanner->at && !blank_at(scanner->at, scanner->end)) {
        if (is_quote(*scanner->at)) {
            r = copy_quoted(scanner);
            continue;
        }
        if (*scanner->at == '\\' && !*++scanner->at)
            return reject(scanner, "the whole command on one line");
        r = copy_character(scanner);
    }
    return r;
}

int words_read_arguments(Parser *parser, const Entry *entry, Strings *words) {
    Scanner scanner;
    if (scanner_init(&scanner, parser, entry) < 0 || strings_init(parser, words, entry->value) < 0)
        return -ENOMEM;
    for (skip_blanks(&scanner); !at_end(&scanner); skip_blanks(&scanner)) {
        words->items[words->count++] = scanner.out;
        const int r = copy_argument(&scanner);
        if (r < 0)
            return r;
        *scanner.out++ = '\0';
    }
    return 0;
}

static bool names_a_file(const Parser *parser, const char *path) {
    AUTO_FREE char *full = NULL;
    if (asprintf(&full, "%s/%s", *path == '/' ? "" : parser->folder, path) < 0) {
        full = NULL;
        return false;
    }
    return access(full, F_OK) == 0;
}

/* Quotes around the whole value hold either a path with spaces, or a program and its arguments. */
int words_read_command(Parser *parser, const Entry *entry, Strings *words) {
    const int r = words_read_arguments(parser, entry, words);
    if (r < 0 || words->count != 1 || !is_quote(entry->value[0]) ||
        !strpbrk(words->items[0], " \t") || names_a_file(parser, words->items[0]))
        return r;
    const Entry inner = {.key = entry->key, .value = words->items[0], .line = entry->line};
    return words_read_arguments(parser, &inner, words);
}

static int write_quoted(Buffer *text, const char *word) {
    int r = buffer_printf(text, "\"");
    for (const char *at = word; *at && r == 0;) {
        uint32_t character = 0;
        const size_t size = text_decode_utf8(at, strnlen(at, 4), &character) ?: 1;
        const char *escape = *at == '"' || *at == '\\' ? "\\" : *at == '%' ? "%" : "";
        char shown[4 * 4 + 1];
        r = buffer_printf(text, "%s%s", escape, text_escape(shown, sizeof shown, at, size));
        at += size;
    }
    return r < 0 ? r : buffer_printf(text, "\"");
}

int words_write(Buffer *text, const char *word, bool is_whole_command) {
    bool bare = *word != '\0' && strchr(word, '\0')[-1] != ',';
    for (const char *at = word; *at; at++)
        bare = bare && (isalnum((uint8_t)*at) || strchr("/._-+=:,@", *at));
    if (bare)
        return buffer_printf(text, "%s", word);
    /* With its leading slash outside the quotes, a path is never split again. */
    if (is_whole_command && *word == '/')
        return buffer_printf(text, "/") < 0 ? -ENOMEM : write_quoted(text, word + 1);
    return write_quoted(text, word);
}
