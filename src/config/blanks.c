#include "config/blanks.h"
#include "base/macros.h"
#include <stdbool.h>
#include <string.h>

static size_t match(const char *start, const char *end, bool at_end) {
    static const char *const blanks[] = {" ", "\t", "\f", "\v", "\xc2\xa0", "\xef\xbb\xbf"};
    for (size_t i = 0; i < ARRAY_SIZE(blanks); i++) {
        const size_t size = strlen(blanks[i]);
        if ((size_t)(end - start) >= size && !memcmp(at_end ? end - size : start, blanks[i], size))
            return size;
    }
    return 0;
}

size_t blank_at(const char *start, const char *end) {
    return match(start, end, false);
}

size_t blank_before(const char *start, const char *end) {
    return match(start, end, true);
}

void blanks_trim(const char **start, const char **end) {
    for (size_t size = 0; (size = blank_at(*start, *end));)
        *start += size;
    for (size_t size = 0; (size = blank_before(*start, *end));)
        *end -= size;
}
