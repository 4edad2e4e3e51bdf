/* Blanks, and what looks like them: the no-break space and the byte-order mark. */
#pragma once

#include <stddef.h>

/* The size in bytes of the blank with which the text begins, or ends; 0 if there is none. */
size_t blank_at(const char *start, const char *end);
size_t blank_before(const char *start, const char *end);

void blanks_trim(const char **start, const char **end);
