/* What the driver under test holds. This file alone knows more of a driver than its ABI. */
#pragma once

#include <stdbool.h>

/* Ours is under test when BINDERMESH_RUNTIME_DIR is set. */
bool driver_is_kernel(void);

/* Opens that the driver has not yet released. */
long census_opens(void);
/* Releasing is asynchronous, so these wait. The second fails the test if anything has leaked. */
void census_await_opens(long count);
void census_await_nothing(void);
