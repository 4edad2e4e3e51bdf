/* Making and reading the JSON of reports. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

/* A JSON string, with bytes that are not UTF-8 replaced by U+FFFD. NULL gives null. */
json_t *json_of_text(const char *text);
json_t *json_of_bytes(const char *bytes, size_t size);

/* An object's member, or the fallback or 0 if it is absent or of another type. */
const char *member_text(const json_t *object, const char *key, const char *fallback);
int64_t member_number(const json_t *object, const char *key);
bool member_is(const json_t *object, const char *key, const char *text);
