/* Printing text and tables for people. Whatever text passes through here stays text. */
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

/* Columns as wide as their content. `heading` is their names, with spaces between them. */
json_t *table_new(const char *heading);
void table_add_row(json_t *table);
void table_add_cell(json_t *table, Colour colour, const char *format, ...) PRINTF_LIKE(3, 4);
/* Releases the table. */
void table_print(json_t *table);
