#include "base/file.h"
#include "cli/commands/cluster/folder.h"
#include "cli/commands/cluster/member.h"
#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/pki/authority.h"
#include "config/edit/peers.h"
#include <errno.h>
#include <string.h>

static int write_conf(Buffer *text, const Members *members, const char *runtime_dir,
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
        members->shares_a_host ? "; Nodes cannot share the kernel's device.\ndriver = userspace\n"
                               : "",
        exports);
    for (int i = 0; r == 0 && i < members->count; i++)
        r = config_edit_add_peer(text, members->items[i].name, &members->items[i].address);
    return r;
}

static ExitStatus compose(const Invocation *invocation, const Members *members, const char *path,
                          Buffer *text) {
    const char *exports = invocation_option(invocation, "export") ?: "demo.*";
    const char *runtime_dir = invocation_option(invocation, "runtime-dir");
    if (strpbrk(exports, "\r\n") || (runtime_dir && strpbrk(runtime_dir, "\r\n")))
        return command_misused(invocation, "an option's value must be one line");
    if (write_conf(text, members,
                   runtime_dir
                       ?: members->shares_a_host ? "run/%n"
                                                 : NULL,
                   exports) < 0)
        return command_failed("%s", strerror(ENOMEM));
    AUTO_CONFIG Config *config = NULL;
    ConfigError error;
    if (config_parse(&config, text->data, text->size, path, members->items[0].name, &error) < 0)
        return command_misused(invocation, "the conf file would be wrong: %s", error.text);
    return EXIT_DONE;
}

/* What a folder already holds is used, so that an interrupted run can be repeated. */
static bool make_certificates(const Members *members, const char *folder) {
    if (!pki_exists(folder, PKI_CA) && !pki_create(folder, PKI_CA_DAYS))
        return false;
    CLEANUP(pki_close) Pki pki;
    bool done = pki_open(&pki, folder) && pki_ensure_crl(&pki);
    for (int i = 0; done && i < members->count; i++)
        done = pki_exists(folder, members->items[i].name) ||
               pki_issue(&pki, members->items[i].name, PKI_NODE_DAYS);
    return done;
}

static ExitStatus run(const Invocation *invocation) {
    ClusterFolder folder;
    CLEANUP(members_deinit) Members members = {0};
    CLEANUP(buffer_deinit) Buffer text = {0};
    const ExitStatus status = cluster_folder_locate(&folder, invocation)
                                  ?: members_read(&members, invocation, NULL, 0)
                                  ?: compose(invocation, &members, folder.conf, &text);
    if (status != EXIT_DONE)
        return status;

    if (access(folder.conf, F_OK) == 0)
        return command_failed(
            "%s already exists, and is never overwritten; to add a node, use add-node",
            folder.conf);
    if (!make_certificates(&members, folder.certs))
        return EXIT_FAILED;
    const int r = file_write(folder.conf, text.data, text.size, 0644, FILE_NEW);
    if (r < 0)
        return command_failed("cannot write %s: %s", folder.conf, strerror(-r));
    output_line("wrote %s", folder.conf);
    cluster_folder_print_next_steps(&folder);
    return EXIT_DONE;
}

const Command command_init = {
    .name = "init",
    .arguments = "DIR NODE=ADDRESS...",
    .summary = "Write a whole cluster's conf file and certificates",
    .details = "Writes one conf file for all nodes, DIR/bindermesh.conf, and puts the\n"
               "certificates in DIR/certs. It never overwrites a conf file, a CA or a key.\n"
               "\n"
               "An ADDRESS is a host name, an IPv4 address, or an IPv6 address in square\n"
               "brackets. Add :PORT for a port other than 7411. A node with an empty ADDRESS\n"
               "opens no port, and connects to the other nodes. Nodes on the same host each get\n"
               "their own runtime folder.",
    .example = "bindermesh init cluster alpha=alpha.example beta=beta.example\n"
               "bindermesh init --export 'shop.*' trial a=127.0.0.1:7411 b=127.0.0.1:7412",
    .options = {{"export", "PATTERNS", "the services other hosts may call (default: demo.*)"},
                {"runtime-dir", "PATH", "the folder for each node's sockets, such as run/%n"}},
    .min_arguments = 2,
    .max_arguments = COMMAND_ANY_NUMBER,
    .run = run,
};
