#include "base/macros.h"
#include "lib/testing.h"
#include "node/children/backoff.h"

static void test_delay_doubles_until_a_steady_run(UNUSED void **state) {
    static const uint64_t expected_ms[] = {0, 100, 200, 400, 800, 1000, 1000};
    Backoff backoff = {0};
    for (size_t i = 0; i < ARRAY_SIZE(expected_ms); i++)
        assert_int_equal(backoff_fail(&backoff, 0, 9 * NS_PER_SECOND, NS_PER_SECOND),
                         expected_ms[i] * NS_PER_MS);
    assert_int_equal(backoff_fail(&backoff, 0, 10 * NS_PER_SECOND, NS_PER_SECOND), 0);
    assert_int_equal(backoff_fail(&backoff, 0, 0, NS_PER_SECOND), 100 * NS_PER_MS);
}

static void test_a_loop_is_five_failures_in_four_minutes(UNUSED void **state) {
    for (uint64_t gap = 60; gap <= 61; gap++) {
        Backoff backoff = {0};
        for (uint64_t i = 1; i <= 12; i++) {
            const uint64_t now = i * gap * NS_PER_SECOND;
            backoff_fail(&backoff, now, now, NS_PER_SECOND);
            assert_int_equal(backoff_is_looping(&backoff, now), gap == 60 && i >= 5);
        }
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_delay_doubles_until_a_steady_run),
        cmocka_unit_test(test_a_loop_is_five_failures_in_four_minutes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
