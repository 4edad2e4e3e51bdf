/* The text of binder_logs/proc/PID, in the format of Android's kernels, which its tools parse. */
#pragma once

#include "driver/broker/view.h"
#include <stdio.h>

/* Prints one open. `report` has its rows of INSPECT_STATE. */
void process_log_print(FILE *out, const Proc *proc, const Report *report);
