/* The values that `call` takes and prints, by the type names of Android's `service call`. */
#pragma once

#include "client/ipc/internal.h"
#include <jansson.h>

#define VALUE_READABLE "bool, i32, i64, f, d, s16, s8, bytes"
#define VALUE_CHOICES VALUE_READABLE ", null, fd, nfd or afd"

typedef struct ValueType {
    const char *name;
    /* What its argument should be, or NULL if it takes none. */
    const char *expected;
    /* False: the text is not what is expected. A failure of the system leaves errno set. */
    bool (*write)(bm_parcel *parcel, const char *text);
    /* NULL if a reply cannot be read as this type. */
    json_t *(*read)(bm_parcel *parcel);
    bool opens_file;
} ValueType;

/* NULL if there is none of that name. */
const ValueType *value_type_find(const char *name);

/* Decimal, or hexadecimal after 0x. It may be signed or unsigned, and must fit in `bits`. */
bool value_parse_integer(const char *text, unsigned bits, int64_t *value);

/* A string with two hexadecimal digits for each byte. NULL: no memory. */
json_t *value_hex(const uint8_t *bytes, size_t size);

/* Prints "Parcel(...)" as Android does: words in hexadecimal, then the same bytes as text. */
void value_print_parcel(bm_parcel *parcel);
