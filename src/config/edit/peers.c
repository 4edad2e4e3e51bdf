#include "config/edit/peers.h"
#include "config/address.h"
#include "config/schema.h"
#include <errno.h>
#include <stdio.h>
#include <string.h>

/* A file as the code units of its encoding. Positions count bytes. */
typedef struct Text {
    Buffer *bytes;
    size_t width;
    bool is_big_endian;
} Text;

static Text text_of(Buffer *file) {
    const char *encoding = decode_wide_encoding(file->data, file->size);
    if (!encoding)
        return (Text){file, 1, false};
    return (Text){file, strstr(encoding, "16") ? 2 : 4, strstr(encoding, "BE") != NULL};
}

/* 0 beyond either end. */
static uint32_t unit_at(const Text *text, size_t at) {
    uint32_t unit = 0;
    if (at >= text->bytes->size || text->bytes->size - at < text->width)
        return 0;
    for (size_t i = 0; i < text->width; i++)
        unit = unit << 8 | text->bytes->data[at + (text->is_big_endian ? i : text->width - 1 - i)];
    return unit;
}

static bool is_line_end(uint32_t unit) {
    return unit == '\r' || unit == '\n';
}

static size_t find_line_end(const Text *text, size_t at) {
    while (unit_at(text, at) && !is_line_end(unit_at(text, at)))
        at += text->width;
    return at;
}

static bool is_crlf(const Text *text, size_t at) {
    return unit_at(text, at) == '\r' && unit_at(text, at + text->width) == '\n';
}

/* Where the line starts; lines count from 1. */
static size_t find_line(const Text *text, unsigned line) {
    size_t at = unit_at(text, 0) == 0xfeff ? text->width : 0;
    for (; line > 1; line--) {
        at = find_line_end(text, at);
        at += text->width * (is_crlf(text, at) ? 2 : 1);
    }
    return MIN(at, text->bytes->size);
}

static bool is_empty_line(const Text *text, unsigned line) {
    return is_line_end(unit_at(text, find_line(text, line)));
}

static void delete_line(const Text *text, unsigned line) {
    const size_t start = find_line(text, line);
    const size_t end = find_line(text, line + 1);
    memmove(text->bytes->data + start, text->bytes->data + end, text->bytes->size - end);
    text->bytes->size -= end - start;
}

static int append_ascii(const Text *text, const char *ascii) {
    int r = 0;
    for (; r == 0 && *ascii; ascii++) {
        uint8_t unit[4] = {0};
        unit[text->is_big_endian ? text->width - 1 : 0] = (uint8_t)*ascii;
        r = buffer_append(text->bytes, unit, text->width);
    }
    return r;
}

int config_edit_add_peer(Buffer *file, const char *name, const Address *address) {
    const Text text = text_of(file);
    const size_t first = find_line_end(&text, 0);
    const char *line_end = is_crlf(&text, first)           ? "\r\n"
                           : unit_at(&text, first) == '\r' ? "\r"
                                                           : "\n";
    if (unit_at(&text, file->size - text.width) == DOS_END_OF_FILE)
        file->size -= text.width;
    const bool is_ended = is_line_end(unit_at(&text, file->size - text.width));

    CLEANUP(buffer_deinit) Buffer section = {0};
    char shown[ADDRESS_TEXT_SIZE];
    int r = buffer_printf(&section, "%s%s[peer %s]%s", is_ended ? "" : line_end, line_end, name,
                          line_end);
    if (r == 0 && address->host)
        r = buffer_printf(&section, "address = %s%s", address_format(shown, address), line_end);
    return r < 0 ? r : append_ascii(&text, (const char *)section.data);
}

static void delete_section(const Text *text, const Section *section) {
    unsigned deleted = 0;
    delete_line(text, section->line);
    LIST_FOR_EACH (entry, &section->entries, Entry, link) {
        delete_line(text, entry->line - ++deleted);
    }
    /* One of the two gaps around the section is enough. */
    const unsigned next = section->line;
    if (next > 1 && is_empty_line(text, next - 1) &&
        (is_empty_line(text, next) || find_line(text, next) == text->bytes->size))
        delete_line(text, next - 1);
}

int config_edit_remove_peer(Buffer *file, const char *path, const char *name, ConfigError *error) {
    AUTO_CONFIG Config *scratch = calloc(1, sizeof *scratch);
    Parser parser = {.config = scratch, .error = error, .file.shown_path = path};
    list_init(&parser.sections);
    if (!scratch)
        return parser_fail(&parser, 0, "%s", strerror(ENOMEM));
    const int r = parser_read_file(&parser, path, file->data, file->size);
    if (r < 0)
        return r;
    LIST_FOR_EACH (section, &parser.sections, Section, link) {
        const Entry header = {.key = "[peer]", .value = section->argument, .line = section->line};
        const char *title = NULL;
        if (strcasecmp(section->word, schemas[SECTION_PEER].word) != 0)
            continue;
        if (words_read_one(&parser, &header, &title) < 0)
            return -EINVAL;
        if (strcasecmp(title, name) == 0) {
            const Text text = text_of(file);
            delete_section(&text, section);
            break;
        }
    }
    return 0;
}
