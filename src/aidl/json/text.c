/* jansson would print 0.1 with seventeen digits, and leave controls beyond ASCII unescaped. */
#include "base/text.h"
#include "aidl/json/json.h"
#include <string.h>

static void print_string(const char *text, size_t size, bool ascii, FILE *out) {
    fputc('"', out);
    for (size_t at = 0, length = 0; at < size; at += length) {
        uint32_t character = 0;
        char shown[32];
        length = MAX(text_decode_utf8(text + at, size - at, &character), 1);
        const bool harmless = strlen(text_escape(shown, sizeof shown, text + at, length)) == length;
        if (character == '"' || character == '\\')
            fprintf(out, "\\%c", (char)character);
        else if (character == '\n' || character == '\t')
            fputs(character == '\n' ? "\\n" : "\\t", out);
        else if (harmless && character >= ' ' && (!ascii || character < 0x80))
            fputs(shown, out);
        else if (character < 0x10000)
            fprintf(out, "\\u%04x", character);
        else
            fprintf(out, "\\u%04x\\u%04x", 0xd800 | (character - 0x10000) >> 10,
                    0xdc00 | (character & 0x3ff));
    }
    fputc('"', out);
}

static void print_json(const json_t *json, bool ascii, FILE *out) {
    const char *separator = "";
    const char *key;
    size_t index;
    json_t *item;
    char real[AIDL_REAL_SIZE];
    if (json_is_object(json)) {
        fputc('{', out);
        json_object_foreach ((json_t *)json, key, item) {
            fputs(separator, out);
            print_string(key, strlen(key), ascii, out);
            fputs(": ", out);
            print_json(item, ascii, out);
            separator = ", ";
        }
        fputc('}', out);
    } else if (json_is_array(json)) {
        fputc('[', out);
        json_array_foreach (json, index, item) {
            fputs(index > 0 ? ", " : "", out);
            print_json(item, ascii, out);
        }
        fputc(']', out);
    } else if (json_is_string(json)) {
        print_string(json_string_value(json), json_string_length(json), ascii, out);
    } else if (json_is_integer(json)) {
        fprintf(out, "%" JSON_INTEGER_FORMAT, json_integer_value(json));
    } else if (json_is_real(json)) {
        fputs(aidl_format_real(real, json_real_value(json), false), out);
    } else {
        fputs(json_is_true(json) ? "true" : json_is_false(json) ? "false" : "null", out);
    }
}

char *aidl_json_text(const json_t *json, bool ascii) {
    char *text = NULL;
    size_t size = 0;
    FILE *out = json ? open_memstream(&text, &size) : NULL;
    if (!out)
        return NULL;
    print_json(json, ascii, out);
    return aidl_close_text(out, &text);
}
