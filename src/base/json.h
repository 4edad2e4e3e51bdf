/*
 * Making and reading the JSON of reports. It is all inline, because the rest of this folder goes
 * into users' processes, which must not need jansson.
 */
#pragma once

#include "base/macros.h"
#include "base/text.h"
#include <jansson.h>
#include <stdbool.h>
#include <string.h>

/* A JSON string of any bytes, by text_to_utf8. NULL: no memory. */
static inline json_t *json_of_bytes(const char *bytes, size_t size) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    return text_to_utf8(&text, bytes, size) < 0 ? NULL
                                                : json_stringn((const char *)text.data, text.size);
}

/* NULL gives null. */
static inline json_t *json_of_text(const char *text) {
    return text ? json_of_bytes(text, strlen(text)) : json_null();
}

/* Empty text gives null too. */
static inline json_t *json_text_or_null(const char *text) {
    return json_of_text(text && *text ? text : NULL);
}

static inline void json_set_number(json_t *object, const char *key, uint64_t number) {
    json_object_set_new(object, key, json_integer((json_int_t)number));
}

/* These give an object's member, or the fallback or 0 if it is absent or of another type. */

static inline const char *member_text(const json_t *object, const char *key, const char *fallback) {
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : fallback;
}

static inline int64_t member_number(const json_t *object, const char *key) {
    const json_t *value = json_object_get(object, key);
    return json_is_real(value) ? (int64_t)json_real_value(value) : json_integer_value(value);
}

static inline bool member_is(const json_t *object, const char *key, const char *text) {
    return strcmp(member_text(object, key, ""), text) == 0;
}
