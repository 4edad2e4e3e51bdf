/* What a reload changes. */
#pragma once

#include "config/handoff.h"
#include <jansson.h>

/*
 * An array of {"section", "key", "change", "old", "new"}. A section is "added", "removed" or
 * "moved" among its kind. A key is "changed", or the file that it names is "replaced".
 */
json_t *changes_between(const Settings *old, const Settings *new);
