/* What one uid may make the broker hold. The limits are far above real use. */
#pragma once

#include "base/buffer.h"
#include "driver/broker/broker.h"

typedef enum Quota {
    QUOTA_OPENS,
    QUOTA_NODES,
    QUOTA_REFS,
    QUOTA_LINKS,
    QUOTA_QUEUED_BYTES,   /* events that its processes have not read */
    QUOTA_HANDOVERS,      /* links that they have not taken, whose descriptors are in flight */
    QUOTA_UNCLOSED_FILES, /* see closer.h */
    QUOTA_DEVICES,
    QUOTA_COUNT,
} Quota;

/* How many of a user's references another user has brought about. */
typedef struct Granter {
    uint64_t uid;
    UT_hash_handle by_uid;
    uint64_t refs;
} Granter;

struct User {
    Broker *broker;
    uint64_t uid;
    UT_hash_handle by_uid;
    List procs;
    uint64_t used[QUOTA_COUNT];
    uint64_t round; /* the inbox's, in which its requests have taken `round_time` */
    uint64_t round_time;
    Granter *granters;
    Buffer to_close; /* what waits for the next closer */
    pid_t closer;    /* 0 while none runs */
    size_t closer_jobs;
};

/* Finds or makes one; NULL when memory runs out. */
User *user_get(Broker *broker, uid_t uid);
/* Frees it if nothing is charged to it. */
void user_settle(User *user);

/* Finds or makes one; NULL when memory runs out. */
Granter *granter_get(User *user, uint64_t uid);

/* Root and the broker's own user. */
bool user_is_trusted(const User *user);

uint64_t user_limit(Quota quota);
const char *user_quota_name(Quota quota);

/* False, with a log line, if that would pass the limit. */
bool user_charge(User *user, Quota quota);
void user_refund(User *user, Quota quota);

/* Likewise for a reference. One stranger can fill only a share of the quota; NULL is no stranger.
 */
bool user_charge_ref(User *user, const User *stranger, Granter **granter);
void user_refund_ref(User *user, Granter *granter);
