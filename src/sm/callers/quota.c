#include "sm/callers/quota.h"

TABLE_DEFINE(user_table, User, uid, hh)

static const struct {
    uint32_t limit;
    const char *name;
} quotas[QUOTA_COUNT] = {
    [QUOTA_NAMES] = {32768, "names"},
    [QUOTA_NOTIFICATIONS] = {16384, "notification callbacks"},
    [QUOTA_CLIENT_CALLBACKS] = {4096, "client callbacks"},
    [QUOTA_WATCHERS] = {16, "watchers"},
    [QUOTA_CHAIN_QUERIES] = {32, "registrations whose service has yet to name its interfaces"},
    [QUOTA_KNOWN_CALLERS] = {8192, "remembered processes"},
};

uint32_t quota_limit(Quota quota) {
    return quotas[quota].limit;
}

const char *quota_name(Quota quota) {
    return quotas[quota].name;
}

User *users_find(const Users *users, uid_t uid) {
    return user_table_find(users->by_uid, uid);
}

int users_charge(Users *users, uid_t uid, Quota quota, User **user) {
    User *found = users_find(users, uid);
    if (!found) {
        found = calloc(1, sizeof *found);
        if (!found)
            return -ENOMEM;
        found->uid = uid;
        list_init(&found->known_callers);
        if (!user_table_add(&users->by_uid, found)) {
            free(found);
            return -ENOMEM;
        }
    } else if (found->used[quota] == quota_limit(quota)) {
        return -EDQUOT;
    }
    found->used[quota]++;
    *user = found;
    return 0;
}

void users_refund(Users *users, User *user, Quota quota) {
    user->used[quota]--;
    for (Quota each = 0; each < QUOTA_COUNT; each++)
        if (user->used[each] > 0)
            return;
    user_table_remove(&users->by_uid, user);
    free(user);
}
