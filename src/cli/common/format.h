/* Numbers, sizes and times as people read them. */
#pragma once

#include <stdint.h>

/* A short text that can be returned by value. */
typedef struct Word {
    char text[40];
} Word;

Word word_of_number(int64_t number);
Word word_of_duration(uint64_t ns);
Word word_of_bytes(uint64_t bytes);
/* In local time, from seconds since 1970. */
Word word_of_time(int64_t seconds);
Word word_of_date(int64_t seconds);
