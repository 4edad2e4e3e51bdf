/* Turning a process into a configured user. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct Account {
    bool is_set; /* if not, the rest is 0 */
    uid_t uid;
    gid_t gid;
} Account;

/*
 * Takes the account's uid and gid and its user's other groups, for good. The process still dies
 * with its parent if it did before. Returns 0 or a negative errno.
 */
int account_become(const Account *account);

/* Whether its uid and gid exist in this user name space, and its groups can be set there. */
bool account_is_available(const Account *account);

/*
 * Gives up every capability but those in the mask. Root does not get them back by an exec, if it
 * had CAP_SETPCAP or has set no_new_privs.
 */
int account_drop_capabilities(uint32_t kept);
