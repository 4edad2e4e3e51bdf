#include "base/file.h"
#include "base/paths.h"
#include "base/text.h"
#include "cli/commands/commands.h"
#include "cli/pki/authority.h"
#include "config/address.h"
#include <errno.h>
#include <string.h>

#define CONF_FILE "bindermesh.conf"
#define CERTS_FOLDER "certs"

typedef struct Member {
    char name[CONFIG_NAME_MAX + 2]; /* with room to notice one that is too long */
    char host[ADDRESS_HOST_SIZE];
    Address address;
} Member;

typedef struct Cluster {
    Member *members;
    int count;
    bool shares_a_host;
} Cluster;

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

static ExitStatus read_cluster(const Invocation *invocation, Cluster *cluster) {
    for (int i = 0; i < cluster->count; i++) {
        Member *member = &cluster->members[i];
        const ExitStatus status = read_member(invocation, invocation->argv[i + 1], member);
        if (status != EXIT_DONE)
            return status;
        cluster->shares_a_host |= is_loopback(member->host);
        for (const Member *other = cluster->members; other < member; other++) {
            if (strcasecmp(other->name, member->name) == 0)
                return command_misused(invocation, "the node %s is named twice", member->name);
            if (member->address.host && address_equal(&other->address, &member->address))
                return command_misused(invocation, "%s and %s have the same address and port",
                                       other->name, member->name);
            cluster->shares_a_host |= *member->host && !strcasecmp(other->host, member->host);
        }
    }
    return EXIT_DONE;
}

static int write_conf(Buffer *text, const Cluster *cluster, const char *runtime_dir,
                      const char *exports) {
    int r = buffer_printf(
        text,
        "; One file for the whole cluster: see bindermesh.conf(5). Paths start at this\n"
        "; file's folder, and %%n is the node's name: the short host name, or --name.\n"
        "\n[node]\n%sruntime_dir = %s\n%s"
        "\n[tls]\nca = " CERTS_FOLDER "/" PKI_CA ".crt\ncert = " CERTS_FOLDER "/%%n.crt\n"
        "key = " CERTS_FOLDER "/%%n.key\ncrl = " CERTS_FOLDER "/" PKI_REVOKED ".crl\n"
        "\n[mesh]\n; Only these names leave a host.\nexport = %s\n",
        runtime_dir ? "" : "; Several nodes on one host need a folder each:\n;",
        runtime_dir ?: "run/%n",
        cluster->shares_a_host ? "; Nodes cannot share the kernel's device.\ndriver = userspace\n"
                               : "",
        exports);
    for (int i = 0; r == 0 && i < cluster->count; i++) {
        const Member *member = &cluster->members[i];
        char address[ADDRESS_TEXT_SIZE];
        r = buffer_printf(text, "\n[peer %s]\n", member->name);
        if (r == 0 && member->address.host)
            r = buffer_printf(text, "address = %s\n", address_format(address, &member->address));
    }
    return r;
}

static ExitStatus compose(const Invocation *invocation, const Cluster *cluster, const char *path,
                          Buffer *text) {
    const char *exports = invocation_option(invocation, "export") ?: "demo.*";
    const char *runtime_dir = invocation_option(invocation, "runtime-dir");
    if (strpbrk(exports, "\r\n") || (runtime_dir && strpbrk(runtime_dir, "\r\n")))
        return command_misused(invocation, "an option's value must be one line");
    if (write_conf(text, cluster,
                   runtime_dir
                       ?: cluster->shares_a_host ? "run/%n"
                                                 : NULL,
                   exports) < 0)
        return command_failed("%s", strerror(ENOMEM));
    AUTO_CONFIG Config *config = NULL;
    ConfigError error;
    if (config_parse(&config, text->data, text->size, path, cluster->members[0].name, &error) < 0)
        return command_misused(invocation, "the conf file would be wrong: %s", error.text);
    return EXIT_DONE;
}

/* What a folder already holds is used, so that an interrupted run can be repeated. */
static bool make_certificates(const Cluster *cluster, const char *folder) {
    if (!pki_exists(folder, PKI_CA) && !pki_create(folder, PKI_CA_DAYS))
        return false;
    CLEANUP(pki_close) Pki pki;
    bool done = pki_open(&pki, folder) && pki_ensure_crl(&pki);
    for (int i = 0; done && i < cluster->count; i++)
        done = pki_exists(folder, cluster->members[i].name) ||
               pki_issue(&pki, cluster->members[i].name, PKI_NODE_DAYS);
    return done;
}

static ExitStatus run(const Invocation *invocation) {
    char path[PATH_MAX];
    char certs[PATH_MAX];
    const char *folder = invocation->argv[0];
    if (strchr(folder, '=') && access(folder, F_OK) < 0)
        return command_misused(invocation, "expected a folder before \"%s\"", folder);
    if (!*folder || paths_join(path, folder, CONF_FILE) < 0 ||
        paths_join(certs, folder, CERTS_FOLDER) < 0)
        return command_misused(invocation, "bad folder \"%s\"", folder);
    CLEANUP(buffer_deinit) Buffer room = {0};
    if (buffer_reserve(&room, (size_t)invocation->argc * sizeof(Member)) < 0)
        return command_failed("%s", strerror(ENOMEM));
    Member *members = (Member *)room.data;
    Cluster cluster = {.members = members, .count = invocation->argc - 1};
    CLEANUP(buffer_deinit) Buffer text = {0};
    const ExitStatus status =
        read_cluster(invocation, &cluster) ?: compose(invocation, &cluster, path, &text);
    if (status != EXIT_DONE)
        return status;

    if (access(path, F_OK) == 0)
        return command_failed("%s already exists, and is never overwritten; to add a node, give it "
                              "a [peer] there and use cert issue",
                              path);
    if (!make_certificates(&cluster, certs))
        return EXIT_FAILED;
    const int r = file_write(path, text.data, text.size, 0644, FILE_NEW);
    if (r < 0)
        return command_failed("cannot write %s: %s", path, strerror(-r));
    char shown[4 * PATH_MAX];
    printf("wrote %s\n\nEach node needs that file, ca.crt, revoked.crl and its own .crt and .key;\n"
           "ca.key stays with you. Start one with: bindermeshd -c FILE --name %s\n",
           text_escape(shown, sizeof shown, path, strlen(path)), members[0].name);
    return EXIT_DONE;
}

const Command command_init = {
    .name = "init",
    .arguments = "DIR NODE=ADDRESS...",
    .summary = "Write a whole cluster's conf file and certificates",
    .details = "Writes DIR/bindermesh.conf, which serves every node, and DIR/certs. An ADDRESS\n"
               "is a host name, IPv4 or [IPv6], with :PORT unless that is 7411. A node with an\n"
               "empty address listens nowhere and dials the others. Nodes that share a host\n"
               "get a runtime folder each. No conf file, CA or key is overwritten.",
    .example = "bindermesh init cluster alpha=alpha.example beta=beta.example\n"
               "bindermesh init --export 'shop.*' trial a=127.0.0.1:7411 b=127.0.0.1:7412",
    .options = {{"export", "PATTERNS", "the names that leave a host (demo.*)"},
                {"runtime-dir", "PATH", "the nodes' runtime folder, such as run/%n"}},
    .min_arguments = 2,
    .max_arguments = COMMAND_ANY_NUMBER,
    .run = run,
};
