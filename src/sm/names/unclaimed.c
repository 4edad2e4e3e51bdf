#include "sm/names/unclaimed.h"
#include "base/clock.h"

#define REJOIN_SPAN (2 * NS_PER_SECOND)
#define REASON "the journal in the runtime folder was removed or damaged while the node was down"

uint64_t unclaimed_run(Manager *manager) {
    const uint64_t due = manager->restoration_began + REJOIN_SPAN;
    if (!manager->registrations.journal.is_open || manager->has_logged_unclaimed)
        return UINT64_MAX;
    if (manager->now < due)
        return due;
    manager->has_logged_unclaimed = true;
    pid_t pid = 0;
    uid_t uid = 0;
    for (uint32_t i = 0; platform_find_unclaimed(manager->platform, i, &pid, &uid); i++)
        log_warning("cannot restore what pid %d (uid %u) had registered: " REASON, pid, uid);
    return UINT64_MAX;
}

void unclaimed_describe(Manager *manager, const Caller *caller, uint32_t skipped,
                        FlatWriter *writer) {
    const bool sees_all = caller->uid == 0 || caller->uid == manager->facts.node_uid;
    UnrestoredName name = {.cause = UNRESTORED_LOST, .reason = REASON};
    uint32_t count = 0;
    for (uint32_t i = 0; writer->data.size < BATCH_SIZE &&
                         platform_find_unclaimed(manager->platform, i, &name.pid, &name.uid);
         i++)
        if ((sees_all || name.uid == caller->uid) && count++ >= skipped)
            unrestored_name_write(writer, &name);
}
