#include "result.h"

#include "base/macros.h"
#include <math.h>
#include <stdbool.h>

json_t *result_number(double value) {
    return isfinite(value) ? json_real(value) : json_null();
}

double result_get(const json_t *object, const char *key) {
    const json_t *value = json_object_get(object, key);
    return json_is_number(value) ? json_number_value(value) : NAN;
}

const char *result_get_text(const json_t *object, const char *key) {
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

json_t *result_add(json_t *result, const char *name, double value, const char *unit) {
    json_t *figure =
        json_pack("{ss so ss}", "name", name, "value", result_number(value), "unit", unit);
    if (!json_object_get(result, "figures"))
        json_object_set_new(result, "figures", json_array());
    json_array_append_new(json_object_get(result, "figures"), figure);
    return figure;
}

static void set_target(json_t *figure, const char *key, double target, bool met) {
    json_object_set_new(figure, key, json_real(target));
    json_object_set_new(figure, "met",
                        isnan(result_get(figure, "value")) ? json_null() : json_boolean(met));
}

void figure_at_least(json_t *figure, double target) {
    set_target(figure, "at_least", target, result_get(figure, "value") >= target);
}

void figure_at_most(json_t *figure, double target) {
    set_target(figure, "at_most", target, result_get(figure, "value") <= target);
}

NumberText result_format(double value) {
    NumberText number = {"-"};
    const double size = fabs(value);
    const int decimals = size >= 100 ? 0 : size >= 10 ? 1 : size >= 1 ? 2 : 3;
    if (!isnan(value))
        snprintf(number.text, sizeof(number.text), "%.*f", value == floor(value) ? 0 : decimals,
                 value);
    return number;
}

static void print_sides(const json_t *sides) {
    static const char *const keys[] = {"p50_us", "p99_us", "cpu_us_per_call", "syscalls_per_call",
                                       "calls_per_second"};
    size_t index;
    const json_t *side;
    printf("  %-20s %10s %10s %10s %10s %10s\n", "", "p50 us", "p99 us", "CPU us", "syscalls",
           "calls/s");
    json_array_foreach (sides, index, side) {
        printf("  %-20s", result_get_text(side, "name"));
        for (size_t i = 0; i < ARRAY_SIZE(keys); i++)
            printf(" %10s", result_format(result_get(side, keys[i])).text);
        putchar('\n');
    }
}

static void print_figure(const json_t *figure) {
    const char *unit = result_get_text(figure, "unit");
    printf("  %s: %s%s%s", result_get_text(figure, "name"),
           result_format(result_get(figure, "value")).text, *unit ? " " : "", unit);
    if (json_object_get(figure, "lowest"))
        printf(" (rounds: %s to %s)", result_format(result_get(figure, "lowest")).text,
               result_format(result_get(figure, "highest")).text);
    if (json_object_get(figure, "at_least"))
        printf("; target at least %g", result_get(figure, "at_least"));
    if (json_object_get(figure, "at_most"))
        printf("; target at most %g", result_get(figure, "at_most"));
    const json_t *met = json_object_get(figure, "met");
    if (met)
        printf(": %s", json_is_null(met) ? "not measured" : json_is_true(met) ? "met" : "MISSED");
    putchar('\n');
}

void result_print(const json_t *result) {
    size_t index;
    const json_t *figure;
    printf("\n%s: %s\n", result_get_text(result, "name"), result_get_text(result, "title"));
    if (json_object_get(result, "skipped"))
        printf("  skipped: %s\n", result_get_text(result, "skipped"));
    if (json_object_get(result, "failed"))
        puts("  FAILED");
    if (json_object_get(result, "sides"))
        print_sides(json_object_get(result, "sides"));
    json_array_foreach (json_object_get(result, "figures"), index, figure)
        print_figure(figure);
    fflush(stdout);
}
