/* Asks the broker for the views that the kernel's driver has in debugfs. */
#pragma once

#include "base/buffer.h"
#include <sys/types.h>

typedef enum InspectView {
    INSPECT_STATE,
    INSPECT_STATS,
    INSPECT_TRANSACTIONS,
    INSPECT_TRANSACTION_LOG,
    INSPECT_FAILED_TRANSACTION_LOG,
    INSPECT_VIEW_COUNT,
} InspectView;

/*
 * Appends the view to `text`, a record to a line: two spaces for each level of nesting, the kind
 * of record, then `key=value` fields. A value is a decimal number or a word without spaces.
 *
 *     proc id=3 pid=812 uid=0 context=binder
 *       node id=7 ptr=0x5581c0 holders=2
 *     objects kind=node made=9 freed=7
 *
 * Root and the broker's user see every process; others see their own. Returns 0 or -errno.
 */
int inspect_driver(const char *runtime_dir, InspectView view, Buffer *text);

/*
 * Appends binder_logs/proc/PID, in the kernel's format. -ENOENT: that pid has no open. -EACCES: the
 * caller may not see it. -ETIMEDOUT: it is stopped. -EOVERFLOW: it has too many objects to report.
 */
int inspect_process(const char *runtime_dir, pid_t pid, Buffer *text);
