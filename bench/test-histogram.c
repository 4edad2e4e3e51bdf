#include "histogram.h"

#include <math.h>

#include "base/macros.h"
#include "lib/testing.h"

static void test_every_size_comes_back_within_a_percent(UNUSED void **state) {
    for (uint64_t ns = 0; ns < UINT64_C(60000000000); ns += ns / 97 + 1) {
        Histogram histogram = {0};
        histogram_add(&histogram, ns);
        assert_true(fabs(histogram_percentile(&histogram, 50) - (double)ns) <= (double)ns / 200);
    }
}

static void test_percentiles_of_merged_halves(UNUSED void **state) {
    Histogram halves[2] = {0};
    assert_true(isnan(histogram_percentile(&halves[0], 50)));
    for (uint64_t ns = 1; ns < 100; ns++)
        histogram_add(&halves[ns % 2], ns);
    histogram_add(&halves[0], UINT64_MAX);
    histogram_merge(&halves[0], &halves[1]);
    assert_int_equal(histogram_percentile(&halves[0], 50), 50);
    assert_int_equal(histogram_percentile(&halves[0], 99), 99);
    assert_true(histogram_percentile(&halves[0], 100) > 6e10);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_size_comes_back_within_a_percent),
        cmocka_unit_test(test_percentiles_of_merged_halves),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
