#include "base/text.h"
#include "cli/commands/commands.h"
#include "cli/pki/authority.h"
#include <string.h>

enum {
    MAX_DAYS = 36500
};

typedef enum Action {
    ACTION_INIT,
    ACTION_ISSUE,
    ACTION_RENEW,
    ACTION_REVOKE,
    ACTION_COUNT,
} Action;

static ExitStatus read_days(const Invocation *invocation, Action action, int *days) {
    const char *text = invocation_option(invocation, "days");
    *days = action == ACTION_INIT ? PKI_CA_DAYS : PKI_NODE_DAYS;
    if (!text)
        return EXIT_DONE;
    if (action == ACTION_REVOKE)
        return command_misused(invocation, "a revocation is for good, so it takes no --days");
    int64_t number;
    if (!text_parse_integer(text, 1, MAX_DAYS, &number))
        return command_misused(invocation, "--days: bad value \"%s\": expected 1 to %d", text,
                               MAX_DAYS);
    *days = (int)number;
    return EXIT_DONE;
}

static ExitStatus change(const Invocation *invocation, Action action, int days) {
    const char *folder = invocation->argv[1];
    char *const *nodes = invocation->argv + 2;
    const int count = invocation->argc - 2;
    for (int i = 0; i < count; i++) {
        const char *expected = pki_check_name(nodes[i]);
        if (expected)
            return command_misused(invocation, "bad node name \"%s\": expected %s", nodes[i],
                                   expected);
        if (action == ACTION_RENEW && !pki_exists(folder, nodes[i]))
            return command_failed("%s has no certificate in %s; use cert issue", nodes[i], folder);
    }
    CLEANUP(pki_close) Pki pki;
    if (!pki_open(&pki, folder))
        return EXIT_FAILED;
    if (action == ACTION_REVOKE) {
        if (!pki_revoke(&pki, nodes, count))
            return EXIT_FAILED;
        puts("Copy it to every node, as the crl of [tls], and reload them.");
        return EXIT_DONE;
    }
    for (int i = 0; i < count; i++)
        if (!pki_issue(&pki, nodes[i], days))
            return EXIT_FAILED;
    return EXIT_DONE;
}

static ExitStatus run(const Invocation *invocation) {
    static const char *const names[ACTION_COUNT] = {"init", "issue", "renew", "revoke"};
    Action action = ACTION_INIT;
    while (action < ACTION_COUNT && strcmp(names[action], invocation->argv[0]) != 0)
        action++;
    if (action == ACTION_COUNT)
        return command_misused(invocation,
                               "unknown action \"%s\": expected init, issue, renew or revoke",
                               invocation->argv[0]);
    if (!*invocation->argv[1] || (action == ACTION_INIT) != (invocation->argc == 2))
        return command_misused(invocation, "expected cert %s DIR%s", names[action],
                               action == ACTION_INIT ? "" : " NODE...");
    int days = 0;
    const ExitStatus status = read_days(invocation, action, &days);
    if (status != EXIT_DONE)
        return status;
    if (action == ACTION_INIT)
        return pki_create(invocation->argv[1], days) ? EXIT_DONE : EXIT_FAILED;
    return change(invocation, action, days);
}

const Command command_cert = {
    .name = "cert",
    .arguments = "init DIR\nissue DIR NODE...\nrenew DIR NODE...\nrevoke DIR NODE...",
    .summary = "Make a CA, and issue, renew and revoke certificates",
    .details = "init    makes DIR/ca.crt, DIR/ca.key and an empty DIR/revoked.crl. It never\n"
               "        overwrites a file.\n"
               "issue   makes DIR/NODE.crt and DIR/NODE.key. If they exist, it acts as renew.\n"
               "renew   replaces DIR/NODE.crt. It keeps the key, unless the node was revoked.\n"
               "        Copy the new files to the node and reload it; no call is lost.\n"
               "revoke  adds every certificate that NODE ever had to DIR/revoked.crl.",
    .example = "bindermesh cert init certs\n"
               "bindermesh cert issue certs alpha beta",
    .options = {{"days", "DAYS", "the lifetime (default: 5 years, or 20 for the CA)"}},
    .min_arguments = 2,
    .max_arguments = COMMAND_ANY_NUMBER,
    .run = run,
};
