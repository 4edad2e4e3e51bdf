#include "cli/common/format.h"
#include "base/clock.h"
#include "base/macros.h"
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

Word word_of_number(int64_t number) {
    Word word;
    snprintf(word.text, sizeof word.text, "%" PRId64, number);
    return word;
}

typedef struct Unit {
    uint64_t size;
    const char *name;
} Unit;

/* `units` ascend from 1. */
static Word word_in_units(uint64_t value, const Unit *units, size_t n_units) {
    size_t unit = 0;
    while (unit + 1 < n_units && value >= units[unit + 1].size)
        unit++;
    const double scaled = (double)value / (double)units[unit].size;
    Word word;
    snprintf(word.text, sizeof word.text, "%.*f %s", unit > 0 && scaled < 100, scaled,
             units[unit].name);
    return word;
}

Word word_of_duration(uint64_t ns) {
    static const Unit units[] = {{1, "ns"},
                                 {NS_PER_US, "us"},
                                 {NS_PER_MS, "ms"},
                                 {NS_PER_SECOND, "s"},
                                 {60 * NS_PER_SECOND, "min"},
                                 {3600 * NS_PER_SECOND, "h"}};
    return word_in_units(ns, units, ARRAY_SIZE(units));
}

Word word_of_bytes(uint64_t bytes) {
    static const Unit units[] = {{1, "B"},
                                 {UINT64_C(1) << 10, "KiB"},
                                 {UINT64_C(1) << 20, "MiB"},
                                 {UINT64_C(1) << 30, "GiB"},
                                 {UINT64_C(1) << 40, "TiB"}};
    return word_in_units(bytes, units, ARRAY_SIZE(units));
}

Word word_of_time(int64_t seconds) {
    const time_t moment = (time_t)seconds;
    struct tm local;
    Word word = {"?"};
    if (localtime_r(&moment, &local))
        strftime(word.text, sizeof word.text, "%Y-%m-%d %H:%M:%S", &local);
    return word;
}

Word word_of_date(int64_t seconds) {
    Word word = word_of_time(seconds);
    word.text[strcspn(word.text, " ")] = '\0';
    return word;
}
