/* Showing things to people and to programs. Whatever text passes through here stays text. */
#pragma once

#include "base/macros.h"
#include <inttypes.h>
#include <jansson.h>
#include <stdbool.h>

typedef enum Colour {
    COLOUR_NONE = 0,
    COLOUR_BOLD = 1,
    COLOUR_RED = 31,
    COLOUR_GREEN = 32,
    COLOUR_YELLOW = 33,
} Colour;

/* Standard output is a terminal that understands escape sequences. */
bool output_is_terminal(void);

/* As text_escape, in memory that is yours to free. */
char *output_escape(const char *bytes, size_t size);

/* Prints escaped, in colour only on a terminal and without $NO_COLOR. */
void output_text(Colour colour, const char *format, ...) PRINTF_LIKE(2, 3);
/* The same, and a newline. */
#define output_line(...) (output_text(COLOUR_NONE, __VA_ARGS__), putchar('\n'))
/* Prints another program's output: escaped, but for newlines and tabs. */
void output_foreign(const char *bytes, size_t size);

/* A short text that can be returned by value. */
typedef struct Word {
    char text[40];
} Word;

Word word_of_number(int64_t number);
Word word_of_duration(uint64_t ns);
Word word_of_bytes(uint64_t bytes);
/* In local time, from seconds since 1970. */
Word word_of_time(int64_t seconds);
Word word_of_date(int64_t seconds);

/* A JSON string, with bytes that are not UTF-8 replaced by U+FFFD. NULL gives null. */
json_t *json_of_text(const char *text);
json_t *json_of_bytes(const char *bytes, size_t size);

/* An object's member, or the fallback or 0 if it is absent or of another type. */
const char *member_text(const json_t *object, const char *key, const char *fallback);
int64_t member_number(const json_t *object, const char *key);
bool member_is(const json_t *object, const char *key, const char *text);

/* Columns as wide as their content. `heading` is their names, with spaces between them. */
json_t *table_new(const char *heading);
void table_add_row(json_t *table);
void table_add_cell(json_t *table, Colour colour, const char *format, ...) PRINTF_LIKE(3, 4);
/* Releases the table. */
void table_print(json_t *table);
