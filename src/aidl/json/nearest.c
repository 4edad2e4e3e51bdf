#include "aidl/json/json.h"
#include <ctype.h>
#include <string.h>

enum {
    MAX_COMPARED = 128
};

/* Levenshtein's, without regard to case. */
static size_t edit_distance(const char *a, const char *b) {
    const size_t length = strnlen(b, MAX_COMPARED);
    size_t row[MAX_COMPARED + 1];
    for (size_t j = 0; j <= length; j++)
        row[j] = j;
    for (size_t i = 0; i < MAX_COMPARED && a[i]; i++) {
        size_t diagonal = row[0]++;
        for (size_t j = 0; j < length; j++) {
            const size_t replaced = diagonal + (tolower((uint8_t)a[i]) != tolower((uint8_t)b[j]));
            diagonal = row[j + 1];
            row[j + 1] = MIN(replaced, MIN(row[j], diagonal) + 1);
        }
    }
    return row[length];
}

const AidlMember *aidl_nearest_member(const AidlMember *members, const char *name) {
    const AidlMember *nearest = NULL;
    size_t least = SIZE_MAX;
    AIDL_FOR_EACH (member, members) {
        const size_t distance = edit_distance(member->name, name);
        if (distance < least) {
            least = distance;
            nearest = member;
        }
    }
    return nearest;
}
