/* The nodes that a command line names as NODE=ADDRESS. */
#pragma once

#include "cli/common/command.h"
#include "config/address.h"

typedef struct Member {
    char name[CONFIG_NAME_MAX + 2]; /* with room to notice one that is too long */
    char host[ADDRESS_HOST_SIZE];
    Address address;
} Member;

typedef struct Members {
    Member *items;
    int count;
    bool shares_a_host;
} Members;

/* Reads the arguments that follow DIR. They must differ from each other and from `peers`. */
ExitStatus members_read(Members *members, const Invocation *invocation, const PeerConfig *peers,
                        size_t n_peers);
void members_deinit(Members *members);
