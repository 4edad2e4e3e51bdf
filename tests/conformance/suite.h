/* What a file of conformance tests includes. */
#pragma once

#include "conformance/harness/census.h"
#include "conformance/harness/check.h"
#include "conformance/harness/scenes.h"
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>

/* Defines a test, named TOPIC/NAME after its file, and adds it to the suite. */
#define TEST(name)                                                                                 \
    static void name(void **state);                                                                \
    __attribute__((constructor)) static void name##_add(void) {                                    \
        suite_add(__FILE__, #name, name);                                                          \
    }                                                                                              \
    static void name(UNUSED void **state)

void suite_add(const char *file, const char *name, CMUnitTestFunction function);

/* For what only some kernels have: without it the test is skipped there, and fails on ours. */
void require_feature(bool present, const char *reason);
void require_root(void);
/* For what a driver outside the kernel cannot do, or should not: skips the test on ours. */
void require_kernel(const char *reason);

enum {
    KIB = 1024,
    MIB = 1024 * KIB,
    OTHER_UID = 61234
};
