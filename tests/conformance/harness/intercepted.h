/* Where an agent differs from the preload library. docs/driver.md tells users of each. */
#pragma once

/* Why the test of that name cannot pass when it is intercepted, or NULL. */
const char *intercepted_difference(const char *test);
