/* What the two halves of the status report share. */
#pragma once

#include "base/macros.h"
#include "base/text.h"
#include <jansson.h>
#include <string.h>

static inline void json_set_number(json_t *object, const char *key, uint64_t number) {
    json_object_set_new(object, key, json_integer((json_int_t)number));
}

/* JSON takes only valid UTF-8, and a text can hold anyone's bytes. NULL: no memory. */
static inline json_t *json_of_escaped(const char *text) {
    const size_t size = strlen(text);
    AUTO_FREE char *escaped = malloc(4 * size + 4);
    return escaped ? json_string(text_escape(escaped, 4 * size + 4, text, size)) : NULL;
}
