/* The bridge's part of a node's status. */
#pragma once

#include "bridge/core.h"
#include <jansson.h>

/*
 * Adds to `status` and to each element of its "peers". Unless `sees_all`, it leaves out the names
 * that are not imported and the failed calls of users other than `asker`.
 */
void status_report_add(const Core *core, json_t *status, uid_t asker, bool sees_all);
