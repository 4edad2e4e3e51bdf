#include "cli/commands/cluster/member.h"
#include "cli/pki/authority.h"
#include <errno.h>
#include <string.h>

static ExitStatus read_member(const Invocation *invocation, const char *text, Member *member) {
    *member = (Member){0};
    const char *equals = strchr(text, '=');
    if (!equals)
        return command_misused(invocation, "bad node \"%s\": expected NODE=ADDRESS", text);
    snprintf(member->name, sizeof member->name, "%.*s", (int)(equals - text), text);
    const char *expected = pki_check_name(member->name);
    if (expected)
        return command_misused(invocation, "bad node name in \"%s\": expected %s", text, expected);
    if (equals[1] && address_parse(equals + 1, member->host, &member->address.port) < 0)
        return command_misused(invocation, "bad address in \"%s\": expected %s", text,
                               ADDRESS_CHOICES);
    member->address.host = equals[1] ? member->host : NULL;
    return EXIT_DONE;
}

static bool is_loopback(const char *host) {
    return strncmp(host, "127.", 4) == 0 || !strcmp(host, "::1") || !strcasecmp(host, "localhost");
}

static bool shares_host(const Address *a, const Address *b) {
    return a->host && b->host && strcasecmp(a->host, b->host) == 0;
}

static ExitStatus compare(Members *members, const Invocation *invocation, const Member *member,
                          const char *name, const Address *address) {
    if (strcasecmp(name, member->name) == 0)
        return command_misused(invocation, "the node %s is named twice", member->name);
    if (member->address.host && address_equal(address, &member->address))
        return command_misused(invocation, "%s and %s have the same address and port", name,
                               member->name);
    members->shares_a_host |= shares_host(address, &member->address);
    return EXIT_DONE;
}

ExitStatus members_read(Members *members, const Invocation *invocation, const PeerConfig *peers,
                        size_t n_peers) {
    *members = (Members){.count = invocation->argc - 1};
    members->items = calloc((size_t)members->count, sizeof(Member));
    if (!members->items)
        return command_failed("%s", strerror(ENOMEM));
    ExitStatus status = EXIT_DONE;
    for (int i = 0; status == EXIT_DONE && i < members->count; i++) {
        Member *member = &members->items[i];
        status = read_member(invocation, invocation->argv[i + 1], member);
        members->shares_a_host |= is_loopback(member->host);
        for (const Member *other = members->items; status == EXIT_DONE && other < member; other++)
            status = compare(members, invocation, member, other->name, &other->address);
        for (size_t k = 0; status == EXIT_DONE && k < n_peers; k++)
            status = strcasecmp(peers[k].name, member->name) == 0
                         ? command_failed("the cluster already has a node %s", peers[k].name)
                         : compare(members, invocation, member, peers[k].name, &peers[k].address);
    }
    return status;
}

void members_deinit(Members *members) {
    free(members->items);
}
