/* Senders' pids and uids as the receiving program's name spaces have them. */
#pragma once

#include "base/macros.h"
#include "driver/link/control.h"
#include <stdbool.h>
#include <sys/types.h>

/* What the kernel's driver shows for a uid that the receiver's name space lacks. */
#define UID_OUTSIDE ((uid_t)-1)

typedef struct NameSpaces {
    pid_t viewer; /* the program, if the endpoint lives in another process; else 0 */
    bool maps_uids;
    UidRange *ranges;
    size_t count;
} NameSpaces;

void name_spaces_forget_uid_map(NameSpaces *spaces);

/* When memory runs out, every uid is UID_OUTSIDE. */
void name_spaces_set_uid_map(NameSpaces *spaces, const UidRange *ranges, size_t count);

static inline uid_t name_spaces_uid(const NameSpaces *spaces, uid_t brokers_uid) {
    if (LIKELY(!spaces->maps_uids))
        return brokers_uid;
    for (const UidRange *range = spaces->ranges; range < spaces->ranges + spaces->count; range++)
        if (brokers_uid - range->outside < range->count)
            return range->inside + (brokers_uid - range->outside);
    return UID_OUTSIDE;
}

/* `pid_file` came with a link. Gives 0 for a process that the program's name space lacks. */
pid_t name_spaces_pid(const NameSpaces *spaces, int pid_file);
