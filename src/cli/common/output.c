#include "cli/common/output.h"
#include "base/json.h"
#include "base/text.h"
#include <stdarg.h>
#include <string.h>

enum {
    TABLE_MAX_COLUMNS = 12,
    COLUMN_GAP = 2,
};

bool output_is_terminal(void) {
    const char *terminal = getenv("TERM");
    return isatty(STDOUT_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0);
}

char *output_escape(const char *bytes, size_t size) {
    char *escaped = malloc(4 * size + 4);
    return escaped ? text_escape(escaped, 4 * size + 4, bytes, size) : NULL;
}

static PRINTF_LIKE(1, 0) char *format_escaped(const char *format, va_list arguments) {
    AUTO_FREE char *raw = NULL;
    const int length = vasprintf(&raw, format, arguments);
    return length < 0 ? NULL : output_escape(raw, (size_t)length);
}

static void print_escaped(Colour colour, const char *text) {
    const char *no_colour = getenv("NO_COLOR");
    if (colour != COLOUR_NONE && output_is_terminal() && !(no_colour && *no_colour))
        printf("\033[%dm%s\033[0m", colour, text);
    else
        fputs(text, stdout);
}

void output_text(Colour colour, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    AUTO_FREE char *text = format_escaped(format, arguments);
    va_end(arguments);
    print_escaped(colour, text ? text : "...");
}

void output_foreign(const char *bytes, size_t size) {
    for (size_t start = 0, end = 0; start < size; start = ++end) {
        while (end < size && bytes[end] != '\n' && bytes[end] != '\t')
            end++;
        AUTO_FREE char *text = output_escape(bytes + start, end - start);
        fputs(text ? text : "...", stdout);
        if (end < size)
            putchar(bytes[end]);
    }
}

json_t *table_new(const char *heading) {
    json_t *table = json_array();
    table_add_row(table);
    while (*heading) {
        const int length = (int)strcspn(heading, " ");
        table_add_cell(table, COLOUR_BOLD, "%.*s", length, heading);
        heading += length + (heading[length] == ' ');
    }
    return table;
}

void table_add_row(json_t *table) {
    json_array_append_new(table, json_array());
}

static int count_characters(const char *text) {
    int count = 0;
    for (; *text; text++)
        count += (*text & 0xc0) != 0x80;
    return count;
}

void table_add_cell(json_t *table, Colour colour, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    AUTO_FREE char *text = format_escaped(format, arguments);
    va_end(arguments);
    json_t *row = json_array_get(table, json_array_size(table) - 1);
    if (text && json_array_size(row) < TABLE_MAX_COLUMNS)
        json_array_append_new(row, json_pack("{ss si si}", "text", text, "colour", (int)colour,
                                             "width", count_characters(text)));
}

void table_print(json_t *table) {
    int64_t widths[TABLE_MAX_COLUMNS] = {0};
    size_t index;
    size_t column;
    json_t *row;
    json_t *cell;
    json_array_foreach (table, index, row) {
        json_array_foreach (row, column, cell) {
            widths[column] = MAX(widths[column], member_number(cell, "width"));
        }
    }
    json_array_foreach (table, index, row) {
        json_array_foreach (row, column, cell) {
            print_escaped((Colour)member_number(cell, "colour"), member_text(cell, "text", ""));
            if (column + 1 < json_array_size(row))
                printf("%*s", (int)(widths[column] - member_number(cell, "width")) + COLUMN_GAP,
                       "");
        }
        putchar('\n');
    }
    json_decref(table);
}
