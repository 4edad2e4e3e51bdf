/*
 * What the steps of parsing share. The bytes become UTF-8 lines (decode.c), the lines sections of
 * entries (syntax.c), and each entry a field (schema.c, values.c, words.c); parse.c runs the steps
 * and checks what concerns several entries. Functions that return an errno have filled in `error`.
 */
#pragma once

#include "base/list.h"
#include "config/config.h"

enum {
    CONFIG_MAX_SIZE = 4 << 20,
    CONFIG_MAX_SECTIONS = 8192,
};

typedef struct Parser {
    Config *config;
    ConfigError *error;
    const char *shown_path; /* as the user wrote it */
    const char *folder;     /* absolute */
    List sections;
} Parser;

typedef struct Entry {
    List link;
    const char *key;
    const char *value; /* as written, with quotes and comment */
    unsigned line;
} Entry;

typedef struct Section {
    List link;
    const char *word;     /* "peer" in [peer alpha] */
    const char *argument; /* "alpha", or empty */
    unsigned line;
    List entries;
    const struct Schema *schema;
    const char *title; /* the argument, unquoted and tidied */
} Section;

/* Records the message and returns -EINVAL. Line 0 is the file as a whole. */
int parser_fail(Parser *parser, unsigned line, const char *format, ...) PRINTF_LIKE(3, 4);
/* The same for a value: "KEY: bad value "TEXT": expected WHAT". */
int parser_reject(Parser *parser, const Entry *entry, const char *text, const char *expected);

/* The Config owns the result. NULL means -ENOMEM. */
void *parser_allocate(Parser *parser, size_t count, size_t item_size);
char *parser_copy(Parser *parser, const char *text, size_t size);

/* Gives UTF-8 with '\n' after every line, and no NUL. */
int decode_text(Parser *parser, const uint8_t *bytes, size_t size, Buffer *text);

/* Fills parser->sections. */
int syntax_read(Parser *parser, const Buffer *text);

/* Three ways to read a value. Each takes off quotes and the comment. */
int words_read_one(Parser *parser, const Entry *entry, const char **word);
int words_read_list(Parser *parser, const Entry *entry, Strings *words);
int words_read_command(Parser *parser, const Entry *entry, Strings *words);

/* Appends a word so that reading it, and replacing %n, gives it back. 0 or -ENOMEM. */
int words_write(Buffer *text, const char *word, bool is_whole_command);
