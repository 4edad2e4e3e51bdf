#include "cli/output.h"
#include "base/buffer.h"
#include "base/clock.h"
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

Word word_of_number(int64_t number) {
    Word word;
    snprintf(word.text, sizeof word.text, "%" PRId64, number);
    return word;
}

typedef struct Unit {
    uint64_t size;
    const char *name;
} Unit;

/* `units` ascend from 1. */
static Word word_in_units(uint64_t value, const Unit *units, size_t n_units) {
    size_t unit = 0;
    while (unit + 1 < n_units && value >= units[unit + 1].size)
        unit++;
    const double scaled = (double)value / (double)units[unit].size;
    Word word;
    snprintf(word.text, sizeof word.text, "%.*f %s", unit > 0 && scaled < 100, scaled,
             units[unit].name);
    return word;
}

Word word_of_duration(uint64_t ns) {
    static const Unit units[] = {{1, "ns"},
                                 {NS_PER_US, "us"},
                                 {NS_PER_MS, "ms"},
                                 {NS_PER_SECOND, "s"},
                                 {60 * NS_PER_SECOND, "min"},
                                 {3600 * NS_PER_SECOND, "h"}};
    return word_in_units(ns, units, ARRAY_SIZE(units));
}

Word word_of_bytes(uint64_t bytes) {
    static const Unit units[] = {{1, "B"},
                                 {UINT64_C(1) << 10, "KiB"},
                                 {UINT64_C(1) << 20, "MiB"},
                                 {UINT64_C(1) << 30, "GiB"},
                                 {UINT64_C(1) << 40, "TiB"}};
    return word_in_units(bytes, units, ARRAY_SIZE(units));
}

Word word_of_time(int64_t seconds) {
    const time_t moment = (time_t)seconds;
    struct tm local;
    Word word = {"?"};
    if (localtime_r(&moment, &local))
        strftime(word.text, sizeof word.text, "%Y-%m-%d %H:%M:%S", &local);
    return word;
}

Word word_of_date(int64_t seconds) {
    Word word = word_of_time(seconds);
    word.text[strcspn(word.text, " ")] = '\0';
    return word;
}

json_t *json_of_bytes(const char *bytes, size_t size) {
    CLEANUP(buffer_deinit) Buffer valid = {0};
    for (size_t at = 0; at < size;) {
        uint32_t character;
        const size_t length = text_decode_utf8(bytes + at, size - at, &character);
        if (buffer_append(&valid, length ? bytes + at : "\ufffd", length ? length : 3) < 0)
            return NULL;
        at += MAX(length, 1);
    }
    return json_stringn(valid.data ? (const char *)valid.data : "", valid.size);
}

json_t *json_of_text(const char *text) {
    return text ? json_of_bytes(text, strlen(text)) : json_null();
}

const char *member_text(const json_t *object, const char *key, const char *fallback) {
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : fallback;
}

int64_t member_number(const json_t *object, const char *key) {
    const json_t *value = json_object_get(object, key);
    return json_is_real(value) ? (int64_t)json_real_value(value) : json_integer_value(value);
}

bool member_is(const json_t *object, const char *key, const char *text) {
    return strcmp(member_text(object, key, ""), text) == 0;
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
