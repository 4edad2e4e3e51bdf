/* cmocka, and a transcript of the running test that explains a failure. */
#pragma once

#include "base/macros.h"
#include "lib/testing.h"
#include <stdbool.h>
#include <stdint.h>

/* Empties the transcript and starts the test's time limit: TEST_SECONDS, or 60. */
void check_begin(void);
/* Whatever waits calls this now and then. Fails the test once its time is up. */
void check_time(const char *who, const char *waiting_for);
/* For a condition that nothing announces: check_time, then lets others run for a moment. */
void check_again_soon(const char *who, const char *waiting_for);

/* Adds a line to the transcript. */
void note(const char *format, ...) PRINTF_LIKE(1, 2);
/* Fails the test, showing the end of the transcript. */
_Noreturn void fail_because(const char *format, ...) PRINTF_LIKE(1, 2);
_Noreturn void skip_because(const char *reason);
