/* Turning a host name into addresses, on a thread of its own where that could take long. */
#pragma once

#include "bridge/loop/loop.h"
#include "config/address.h"
#include <net/if.h>
#include <netinet/in.h>

enum {
    RESOLVER_MAX_ADDRESSES = 8,
    NUMERIC_HOST_SIZE = INET6_ADDRSTRLEN + IF_NAMESIZE,
};

typedef struct Resolved {
    int error; /* getaddrinfo's */
    size_t count;
    char hosts[RESOLVER_MAX_ADDRESSES][NUMERIC_HOST_SIZE];
} Resolved;

typedef struct Resolver Resolver;
typedef void ResolverCallback(Resolver *resolver, const Resolved *resolved);

/* All zeros is an idle one. */
struct Resolver {
    LoopWatch watch;
    ResolverCallback *callback;
};

bool resolved_has(const Resolved *resolved, const char *host);

/* Waits for the answer. With `numeric_only` that is at once, and a name is an error. */
void resolve_now(Resolved *resolved, const char *host, bool numeric_only);

int resolver_start(Resolver *resolver, Loop *loop, const char *host, ResolverCallback *callback);
bool resolver_is_busy(const Resolver *resolver);
/* The callback will not be called. Harmless when idle. */
void resolver_cancel(Resolver *resolver);
