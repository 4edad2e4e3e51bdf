/* Each case runs in a process of its own, or in a guest, so that none can disturb the next. */
#pragma once

#include "case.h"

/* The option by which this program, started again, is told to call isolate_serve. */
#define ISOLATE_OPTION "in-folder"

/* Returns the case's result, marked if it failed or was skipped. Leaves no process or file. */
json_t *isolate_run(const Case *chosen, const Settings *settings);

/* Measures in this process, and prints the result as one line. */
void isolate_serve(const Case *chosen, const Settings *settings, const char *folder);
