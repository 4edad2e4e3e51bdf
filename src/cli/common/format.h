/* Numbers, sizes and times as people read them. */
#pragma once

#include <stdint.h>

/* A short text that can be returned by value. */
typedef struct ShortText {
    char text[40];
} ShortText;

ShortText format_number(int64_t number);
ShortText format_duration(uint64_t ns);
ShortText format_bytes(uint64_t bytes);
/* In local time, from seconds since 1970. */
ShortText format_time(int64_t seconds);
ShortText format_date(int64_t seconds);
