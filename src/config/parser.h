/*
 * What the steps of parsing share. The bytes become UTF-8 lines (decode.c), the lines sections of
 * entries (syntax.c), and each entry a field (schema.c, values.c, words.c); parse.c runs the steps
 * and checks what concerns several entries. Functions that return an errno have filled in `error`.
 */
#pragma once

#include "base/list.h"
#include "config/config.h"

#define DOS_END_OF_FILE '\x1a'

enum {
    CONFIG_MAX_SECTIONS = 8192,
};

/* Lines are numbered on from one file to the next, so that one number names a file and a line. */
typedef struct ConfFile {
    const struct ConfFile *previous;
    const char *shown_path; /* as the user wrote it */
    unsigned lines_before;
} ConfFile;

/* Words for a message that say where a line is. */
typedef struct Place {
    char text[CONFIG_ERROR_SIZE / 3];
} Place;

typedef struct Parser {
    Config *config;
    ConfigError *error;
    ConfFile file;      /* the one being read, and afterwards the last */
    const char *folder; /* the conf file's, absolute */
    List sections;
    size_t n_sections;
    size_t size; /* of the files so far */
    unsigned n_lines;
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

/* Records the message and returns -EINVAL. Line 0 is the current file as a whole. */
int parser_fail(Parser *parser, unsigned line, const char *format, ...) PRINTF_LIKE(3, 4);
/* The same for a value: "KEY: bad value "TEXT": expected WHAT". */
int parser_reject(Parser *parser, const Entry *entry, const char *text, const char *expected);

/* Adds a ConfigNote. */
int parser_note(Parser *parser, unsigned line, const char *format, ...) PRINTF_LIKE(3, 4);

/* "FILE:LINE", or "FILE" for line 0. */
Place parser_place(const Parser *parser, unsigned line);
/* "line N", for a message about the line `here`; "line N of FILE" if that is in another file. */
Place parser_cite(const Parser *parser, unsigned line, unsigned here);
const ConfFile *parser_file_of(const Parser *parser, unsigned line);

/* The Config owns the result. NULL means -ENOMEM. */
void *parser_allocate(Parser *parser, size_t count, size_t item_size);
char *parser_copy(Parser *parser, const char *text, size_t size);

/* iconv's name for the encoding if it is UTF-16 or UTF-32, else NULL. */
const char *decode_wide_encoding(const uint8_t *bytes, size_t size);
/* Gives UTF-8 with '\n' after every line, and no NUL. */
int decode_text(Parser *parser, const uint8_t *bytes, size_t size, Buffer *text);

/* Adds to parser->sections. */
int syntax_read(Parser *parser, const Buffer *text);
/* Does both for one more file. `shown_path` must outlive the parser. */
int parser_read_file(Parser *parser, const char *shown_path, const uint8_t *bytes, size_t size);

/* Reads the files of conf.d beside the conf file. */
int drop_ins_read(Parser *parser, const char *conf_path);
/* Moves the entries of a later file's section into the first, where they replace their like. */
int drop_ins_merge(Parser *parser, Section *first, Section *later);

typedef enum ParseScope {
    PARSE_FILE,    /* the bytes alone */
    PARSE_NODE,    /* they are those of the file `path`, and its drop-ins follow them */
    PARSE_CLUSTER, /* the same, for config_load_cluster */
} ParseScope;

/* As config_parse. */
int parse_conf(Config **config, WireBytes bytes, const char *path, ParseScope scope,
               const char *name, ConfigError *error);

/* Ways to read a value. Each takes off quotes and the comment. */
int words_read_one(Parser *parser, const Entry *entry, const char **word);
int words_read_list(Parser *parser, const Entry *entry, Strings *words);
int words_read_arguments(Parser *parser, const Entry *entry, Strings *words);
int words_read_command(Parser *parser, const Entry *entry, Strings *words);

/* Appends a word so that reading it, and replacing %n, gives it back. 0 or -ENOMEM. */
int words_write(Buffer *text, const char *word, bool is_whole_command);
