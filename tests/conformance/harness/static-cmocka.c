/* The part of cmocka that the suite uses, for its static build: Debian has no static cmocka. */
#include "lib/testing.h"

#include <fnmatch.h>
#include <stdio.h>

typedef enum Verdict {
    VERDICT_PASSED,
    VERDICT_FAILED,
    VERDICT_SKIPPED,
    VERDICT_COUNT,
} Verdict;

static const char *filter = "*";
static jmp_buf end_of_step;

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
#define DEFINE_PRINT(function, stream)                                                             \
    void function(const char *const format, ...) {                                                 \
        va_list arguments;                                                                         \
        va_start(arguments, format);                                                               \
        vfprintf(stream, format, arguments);                                                       \
        va_end(arguments);                                                                         \
        fflush(stream);                                                                            \
    }

DEFINE_PRINT(print_message, stdout)
DEFINE_PRINT(print_error, stderr)

void _fail(const char *const file, const int line) {
    print_error("failed at %s:%d\n", file, line);
    if (getenv("CMOCKA_TEST_ABORT"))
        abort();
    longjmp(end_of_step, VERDICT_FAILED);
}

void _skip(UNUSED const char *const file, UNUSED const int line) {
    longjmp(end_of_step, VERDICT_SKIPPED);
}

#define REQUIRE(condition, ...)                                                                    \
    ((condition) ? (void)0 : (print_error(__VA_ARGS__), _fail(file, line)))
#define PLACE const char *const file, const int line

void _assert_true(const LargestIntegralType result, const char *const expression, PLACE) {
    REQUIRE(result, "false: %s\n", expression);
}

void _assert_return_code(const LargestIntegralType result, size_t size,
                         const LargestIntegralType error, const char *const expression, PLACE) {
    REQUIRE(!(result >> (8 * size - 1) & 1), "%s: %s\n", expression, strerror((int)error));
}

void _assert_int_equal(const LargestIntegralType a, const LargestIntegralType b, PLACE) {
    REQUIRE(a == b, "%lld is not %lld\n", (long long)a, (long long)b);
}

void _assert_int_not_equal(const LargestIntegralType a, const LargestIntegralType b, PLACE) {
    REQUIRE(a != b, "both are %lld\n", (long long)a);
}

void _assert_in_range(const LargestIntegralType value, const LargestIntegralType least,
                      const LargestIntegralType most, PLACE) {
    REQUIRE(least <= value && value <= most, "%lld is out of range\n", (long long)value);
}

void _assert_string_equal(const char *const a, const char *const b, PLACE) {
    REQUIRE(strcmp(a, b) == 0, "\"%s\" is not \"%s\"\n", a, b);
}

void _assert_memory_equal(const void *const a, const void *const b, const size_t size, PLACE) {
    REQUIRE(memcmp(a, b, size) == 0, "the %zu bytes differ\n", size);
}

void cmocka_set_test_filter(const char *pattern) {
    filter = pattern;
}

static Verdict run_step(const struct CMUnitTest *test, CMFixtureFunction fixture) {
    void *state = test->initial_state;
    switch (setjmp(end_of_step)) {
    case VERDICT_FAILED:
        return VERDICT_FAILED;
    case VERDICT_SKIPPED:
        return VERDICT_SKIPPED;
    default:
        break;
    }
    if (fixture)
        return fixture(&state) == 0 ? VERDICT_PASSED : VERDICT_FAILED;
    test->test_func(&state);
    return VERDICT_PASSED;
}

/* Each of the tests has both fixtures, and the group has none. */
int _cmocka_run_group_tests(UNUSED const char *group, const struct CMUnitTest *const tests,
                            const size_t count, UNUSED CMFixtureFunction set_up,
                            UNUSED CMFixtureFunction tear_down) {
    static const char *const labels[] = {"       OK ", "  FAILED  ", "  SKIPPED "};
    int totals[VERDICT_COUNT] = {0};
    for (const struct CMUnitTest *test = tests; test < tests + count; test++) {
        if (fnmatch(filter, test->name, 0) != 0)
            continue;
        Verdict verdict = run_step(test, test->setup_func);
        if (verdict == VERDICT_PASSED)
            verdict = run_step(test, NULL);
        if (run_step(test, test->teardown_func) != VERDICT_PASSED)
            verdict = VERDICT_FAILED;
        print_message("[%s] %s\n", labels[verdict], test->name);
        totals[verdict]++;
    }
    print_message("%d passed, %d failed, %d skipped\n", totals[VERDICT_PASSED],
                  totals[VERDICT_FAILED], totals[VERDICT_SKIPPED]);
    return totals[VERDICT_FAILED];
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
