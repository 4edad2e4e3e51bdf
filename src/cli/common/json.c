#include "cli/common/json.h"
#include "base/buffer.h"
#include "base/text.h"
#include <string.h>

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
