#include "cli/common/format.h"
#include "base/clock.h"
#include "base/macros.h"
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

ShortText format_number(int64_t number) {
    ShortText result;
    snprintf(result.text, sizeof result.text, "%" PRId64, number);
    return result;
}

typedef struct Unit {
    uint64_t size;
    const char *name;
} Unit;

/* `units` ascend from 1. */
static ShortText format_in_units(uint64_t value, const Unit *units, size_t n_units) {
    size_t unit = 0;
    while (unit + 1 < n_units && value >= units[unit + 1].size)
        unit++;
    const double scaled = (double)value / (double)units[unit].size;
    ShortText result;
    snprintf(result.text, sizeof result.text, "%.*f %s", unit > 0 && scaled < 100, scaled,
             units[unit].name);
    return result;
}

ShortText format_duration(uint64_t ns) {
    static const Unit units[] = {{1, "ns"},
                                 {NS_PER_US, "us"},
                                 {NS_PER_MS, "ms"},
                                 {NS_PER_SECOND, "s"},
                                 {60 * NS_PER_SECOND, "min"},
                                 {3600 * NS_PER_SECOND, "h"}};
    return format_in_units(ns, units, ARRAY_SIZE(units));
}

ShortText format_bytes(uint64_t bytes) {
    static const Unit units[] = {{1, "B"},
                                 {UINT64_C(1) << 10, "KiB"},
                                 {UINT64_C(1) << 20, "MiB"},
                                 {UINT64_C(1) << 30, "GiB"},
                                 {UINT64_C(1) << 40, "TiB"}};
    return format_in_units(bytes, units, ARRAY_SIZE(units));
}

ShortText format_time(int64_t seconds) {
    const time_t moment = (time_t)seconds;
    struct tm local;
    ShortText result = {"?"};
    if (localtime_r(&moment, &local))
        strftime(result.text, sizeof result.text, "%Y-%m-%d %H:%M:%S", &local);
    return result;
}

ShortText format_date(int64_t seconds) {
    ShortText result = format_time(seconds);
    result.text[strcspn(result.text, " ")] = '\0';
    return result;
}
