/*
 * suite [PATTERN]: runs the conformance tests, or those that match, on whichever driver is behind
 * /dev/binder. Nothing else may be using it: after each test it must hold nothing at all.
 */
#include "conformance/suite.h"

#include "conformance/harness/intercepted.h"
#include <stdio.h>

enum {
    MAX_TESTS = 512
};

static struct CMUnitTest tests[MAX_TESTS];
static char names[MAX_TESTS][128];
static size_t n_tests;

static void skip_difference(void **name) {
    skip_because(intercepted_difference(*name));
}

void suite_add(const char *file, const char *name, CMUnitTestFunction function) {
    if (n_tests == MAX_TESTS)
        abort();
    const char *topic = basename(file);
    snprintf(names[n_tests], sizeof(names[0]), "%.*s/%s", (int)strcspn(topic, "."), topic, name);
    if (intercepted_difference(names[n_tests]))
        function = skip_difference;
    tests[n_tests] =
        (struct CMUnitTest){names[n_tests], function, test_set_up, test_tear_down, names[n_tests]};
    n_tests++;
}

void require_feature(bool present, const char *reason) {
    if (present)
        return;
    if (driver_is_kernel())
        skip_because(reason);
    fail_because("%s", reason);
}

void require_kernel(const char *reason) {
    if (!driver_is_kernel())
        skip_because(reason);
}

void require_root(void) {
    if (geteuid() != 0)
        skip_because("it needs root");
}

int main(int argc, char **argv) {
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    actors_init();
    return _cmocka_run_group_tests("conformance", tests, n_tests, NULL, NULL) ? 1 : 0;
}
