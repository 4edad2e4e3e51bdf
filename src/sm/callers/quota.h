/* What each uid has made the manager hold. A User lasts while anything is charged to it. */
#pragma once

#include "base/list.h"
#include "base/table.h"
#include "client/manager/private-protocol.h"

typedef enum Quota {
    QUOTA_NAMES,
    QUOTA_NOTIFICATIONS,
    QUOTA_CLIENT_CALLBACKS,
    QUOTA_WATCHERS,
    QUOTA_CHAIN_QUERIES,
    QUOTA_KNOWN_CALLERS,
    QUOTA_COUNT,
} Quota;

typedef struct BadRequests {
    uint32_t count;
    char latest[BAD_REQUEST_SIZE];
    uint64_t latest_at;
} BadRequests;

typedef struct User {
    uid_t uid;
    uint32_t used[QUOTA_COUNT];
    List known_callers; /* the one that was checked longest ago comes first */
    BadRequests bad_requests;
    UT_hash_handle hh;
} User;

typedef struct Users {
    User *by_uid;
} Users;

uint32_t quota_limit(Quota quota);
const char *quota_name(Quota quota);

User *users_find(const Users *users, uid_t uid);
/* Returns 0, -EDQUOT or -ENOMEM. */
int users_charge(Users *users, uid_t uid, Quota quota, User **user);
void users_refund(Users *users, User *user, Quota quota);
