#include "conformance/harness/commands.h"

#include "base/macros.h"

#define NAMED(command)                                                                             \
    { command, #command }

const char *command_name(uint32_t command) {
    static const struct {
        uint32_t command;
        const char *name;
    } names[] = {
        NAMED(BC_ACQUIRE),
        NAMED(BC_ACQUIRE_DONE),
        NAMED(BC_ACQUIRE_RESULT),
        NAMED(BC_ATTEMPT_ACQUIRE),
        NAMED(BC_CLEAR_DEATH_NOTIFICATION),
        NAMED(BC_CLEAR_FREEZE_NOTIFICATION),
        NAMED(BC_DEAD_BINDER_DONE),
        NAMED(BC_DECREFS),
        NAMED(BC_ENTER_LOOPER),
        NAMED(BC_EXIT_LOOPER),
        NAMED(BC_FREEZE_NOTIFICATION_DONE),
        NAMED(BC_FREE_BUFFER),
        NAMED(BC_INCREFS),
        NAMED(BC_INCREFS_DONE),
        NAMED(BC_REGISTER_LOOPER),
        NAMED(BC_RELEASE),
        NAMED(BC_REPLY),
        NAMED(BC_REPLY_SG),
        NAMED(BC_REQUEST_DEATH_NOTIFICATION),
        NAMED(BC_REQUEST_FREEZE_NOTIFICATION),
        NAMED(BC_TRANSACTION),
        NAMED(BC_TRANSACTION_SG),
        NAMED(BR_ACQUIRE),
        NAMED(BR_ACQUIRE_RESULT),
        NAMED(BR_ATTEMPT_ACQUIRE),
        NAMED(BR_CLEAR_DEATH_NOTIFICATION_DONE),
        NAMED(BR_CLEAR_FREEZE_NOTIFICATION_DONE),
        NAMED(BR_DEAD_BINDER),
        NAMED(BR_DEAD_REPLY),
        NAMED(BR_DECREFS),
        NAMED(BR_ERROR),
        NAMED(BR_FAILED_REPLY),
        NAMED(BR_FINISHED),
        NAMED(BR_FROZEN_BINDER),
        NAMED(BR_FROZEN_REPLY),
        NAMED(BR_INCREFS),
        NAMED(BR_NOOP),
        NAMED(BR_OK),
        NAMED(BR_ONEWAY_SPAM_SUSPECT),
        NAMED(BR_RELEASE),
        NAMED(BR_REPLY),
        NAMED(BR_SPAWN_LOOPER),
        NAMED(BR_TRANSACTION),
        NAMED(BR_TRANSACTION_COMPLETE),
        NAMED(BR_TRANSACTION_PENDING_FROZEN),
        NAMED(BR_TRANSACTION_SEC_CTX),
    };
    for (size_t i = 0; i < ARRAY_SIZE(names); i++)
        if (names[i].command == command)
            return names[i].name;
    return "an unknown command";
}
