#include "driver/broker/quota.h"
#include "base/clock.h"
#include "base/fd.h"
#include <inttypes.h>

TABLE_DEFINE(user_table, User, uid, by_uid)

TABLE_DEFINE(granter_table, Granter, uid, by_uid)

enum {
    FDS_PER_OPEN = 4,
    FDS_PER_HANDOVER = 3,
    STRANGERS_SHARE = 4,
};

static const struct {
    const char *name;
    uint64_t limit;
} quotas[QUOTA_COUNT] = {
    [QUOTA_OPENS] = {"opens", 16384},
    [QUOTA_NODES] = {"nodes", 1 << 19},
    [QUOTA_REFS] = {"references", 1 << 21},
    [QUOTA_LINKS] = {"links", 1 << 16},
    [QUOTA_QUEUED_BYTES] = {"queued_bytes", 128 << 20},
    [QUOTA_HANDOVERS] = {"handovers", 1024},
    [QUOTA_UNCLOSED_FILES] = {"unclosed_files", 1024},
    [QUOTA_DEVICES] = {"devices", 256},
};

uint64_t user_limit(Quota quota) {
    /* One user's opens may take at most half of the broker's descriptors. */
    if (quota == QUOTA_OPENS)
        return MIN(quotas[quota].limit, fd_limit() / FDS_PER_OPEN / 2);
    /* The same limit holds for those in flight. With the two of each Welcome this is half again. */
    if (quota == QUOTA_HANDOVERS)
        return MIN(quotas[quota].limit, fd_limit() / FDS_PER_HANDOVER / 6);
    if (quota == QUOTA_UNCLOSED_FILES)
        return MIN(quotas[quota].limit, fd_limit() / 16);
    return quotas[quota].limit;
}

bool user_is_trusted(const User *user) {
    return user->uid == 0 || user->uid == user->broker->uid;
}

const char *user_quota_name(Quota quota) {
    return quotas[quota].name;
}

User *user_get(Broker *broker, uid_t uid) {
    User *user = user_table_find(broker->users, uid);
    if (user)
        return user;
    user = malloc(sizeof *user);
    if (!user)
        return NULL;
    *user = (User){.broker = broker, .uid = uid};
    list_init(&user->procs);
    if (user_table_add(&broker->users, user))
        return user;
    free(user);
    return NULL;
}

void user_settle(User *user) {
    for (Quota quota = 0; quota < QUOTA_COUNT; quota++)
        if (user->used[quota] != 0)
            return;
    user_table_remove(&user->broker->users, user);
    free(user);
}

bool user_charge(User *user, Quota quota) {
    if (user->used[quota] < user_limit(quota)) {
        user->used[quota]++;
        return true;
    }
    if (log_limit_allows(&user->broker->log_limit, clock_now()))
        log_warning("uid %" PRIu64 " has reached its limit of %" PRIu64 " %s", user->uid,
                    user_limit(quota), quotas[quota].name);
    return false;
}

void user_refund(User *user, Quota quota) {
    user->used[quota]--;
}

Granter *granter_get(User *user, uint64_t uid) {
    Granter *granter = granter_table_find(user->granters, uid);
    if (granter || !(granter = calloc(1, sizeof *granter)))
        return granter;
    granter->uid = uid;
    if (granter_table_add(&user->granters, granter))
        return granter;
    free(granter);
    return NULL;
}

bool user_charge_ref(User *user, const User *stranger, Granter **granter) {
    if (!user_charge(user, QUOTA_REFS))
        return false;
    *granter = stranger ? granter_get(user, stranger->uid) : NULL;
    if (!stranger || (*granter && ++(*granter)->refs <= user_limit(QUOTA_REFS) / STRANGERS_SHARE))
        return true;
    user_refund_ref(user, *granter);
    return false;
}

void user_refund_ref(User *user, Granter *granter) {
    user_refund(user, QUOTA_REFS);
    if (granter && --granter->refs == 0) {
        granter_table_remove(&user->granters, granter);
        free(granter);
    }
}
