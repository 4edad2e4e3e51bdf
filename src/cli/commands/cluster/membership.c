/*
 * add-node and remove-node. Certificates change first and the conf file last, so after a power cut
 * the same command can be run again.
 */
#include "base/file.h"
#include "base/log.h"
#include "cli/commands/cluster/folder.h"
#include "cli/commands/cluster/member.h"
#include "cli/commands/cluster/undo.h"
#include "cli/commands/commands.h"
#include "cli/common/output.h"
#include "cli/pki/authority.h"
#include "config/edit/peers.h"
#include "tls/self-check.h"
#include <errno.h>
#include <string.h>

static bool read_conf(const char *path, Buffer *bytes) {
    const int r = file_read(path, CONFIG_MAX_SIZE, bytes);
    if (r < 0)
        log_error("cannot read %s: %s", path, strerror(-r));
    return r == 0;
}

static bool write_conf(Undo *undo, const char *path, const Buffer *bytes) {
    if (!undo_rewrite(undo, path, bytes))
        return false;
    output_line("wrote %s", path);
    return true;
}

static bool watch(Undo *undo, const ClusterFolder *folder, const char *name, const char *ending) {
    const PkiPath path = pki_path(folder->certs, name, ending);
    return undo_watch(undo, path.text);
}

/*
 * Whether the user has put a certificate from another CA where [tls] expects it. While `pki` is not
 * open, any certificate counts.
 */
static bool has_foreign_certificate(const ClusterFolder *folder, const Pki *pki, const char *node) {
    AUTO_CONFIG Config *config = NULL;
    ConfigError error;
    return config_load_cluster(&config, folder->conf, node, &error) == 0 && config->tls.cert &&
           access(config->tls.cert, F_OK) == 0 && access(config->tls.key, F_OK) == 0 &&
           !(pki->ca.key && pki_has_issued_file(pki, config->tls.cert, node));
}

/* False if peers would refuse the node. Files that only its own host has cannot be judged here. */
static bool check_files(const ClusterFolder *folder, const char *node) {
    CLEANUP(settings_deinit) Settings files = {0};
    ConfigError error;
    if (config_load_cluster(&files.config, folder->conf, node, &error) < 0) {
        log_error("%s", error.text);
        return false;
    }
    for (TlsFile file = 0; file < TLS_FILE_COUNT; file++) {
        const char *path = tls_file_path(files.config, file);
        if (path && file_read(path, TLS_FILE_MAX_SIZE, &files.tls[file]) < 0)
            return true;
    }
    Fault fault;
    if (self_check_settings(&files, &fault))
        return true;
    log_error("%s could not join: %s", node, fault.message);
    return false;
}

static bool is_same_file(const char *a, const char *b) {
    AUTO_FREE char *real_a = a ? realpath(a, NULL) : NULL;
    AUTO_FREE char *real_b = realpath(b, NULL);
    return real_a && real_b && strcmp(real_a, real_b) == 0;
}

static bool issue(Undo *undo, const ClusterFolder *folder, Pki *pki, const char *node) {
    if (!watch(undo, folder, node, "key") || !watch(undo, folder, node, "crt") ||
        !pki_issue(pki, node, PKI_NODE_DAYS))
        return false;
    const PkiPath issued = pki_path(folder->certs, node, "crt");
    AUTO_CONFIG Config *config = NULL;
    ConfigError error;
    if (config_load_cluster(&config, folder->conf, node, &error) == 0 &&
        !is_same_file(config->tls.cert, issued.text))
        log_warning("[tls] looks for the certificate in %s; move it and its key there",
                    config->tls.cert);
    return true;
}

static bool add_to_conf(Undo *undo, const ClusterFolder *folder, const Members *members) {
    CLEANUP(buffer_deinit) Buffer bytes = {0};
    if (!read_conf(folder->conf, &bytes))
        return false;
    for (int i = 0; i < members->count; i++) {
        if (config_edit_add_peer(&bytes, members->items[i].name, &members->items[i].address) < 0) {
            log_error("%s", strerror(ENOMEM));
            return false;
        }
    }
    return write_conf(undo, folder->conf, &bytes);
}

static bool add(const ClusterFolder *folder, const Members *members) {
    CLEANUP(pki_close) Pki pki = {.lock_fd = -1};
    const PkiPath ca_key = pki_path(folder->certs, PKI_CA, "key");
    bool needs_ca = access(ca_key.text, F_OK) == 0;
    for (int i = 0; i < members->count; i++)
        needs_ca |= !has_foreign_certificate(folder, &pki, members->items[i].name);
    if (needs_ca && !pki_open(&pki, folder->certs)) {
        log_info("without the CA's key, first put each node's certificate and key where [tls] "
                 "names them");
        return false;
    }
    Undo undo;
    undo_begin(&undo);
    bool done = watch(&undo, folder, PKI_LEDGER, "pem");
    for (int i = 0; done && i < members->count; i++)
        done = has_foreign_certificate(folder, &pki, members->items[i].name) ||
               issue(&undo, folder, &pki, members->items[i].name);
    done = done && add_to_conf(&undo, folder, members);
    for (int i = 0; done && i < members->count; i++)
        done = check_files(folder, members->items[i].name);
    return undo_end(&undo, done);
}

static ExitStatus run_add(const Invocation *invocation) {
    CLEANUP(cluster_folder_close) ClusterFolder folder;
    CLEANUP(members_deinit) Members members = {0};
    ExitStatus status = cluster_folder_open(&folder, invocation);
    if (status == EXIT_DONE)
        status = members_read(&members, invocation, folder.config->peers, folder.config->n_peers);
    if (status != EXIT_DONE)
        return status;
    if (!folder.config->tls.ca)
        return command_misused(invocation, "%s has no [tls]; expected a folder that init wrote",
                               folder.conf);
    if (!add(&folder, &members))
        return EXIT_FAILED;
    if (members.shares_a_host && !folder.config->node.runtime_dir)
        log_warning("nodes on one host need a folder each: set runtime_dir = run/%%n in [node]");
    cluster_folder_print_next_steps(&folder);
    return EXIT_DONE;
}

static bool remove_from_file(Undo *undo, const char *path, char *const *nodes) {
    CLEANUP(buffer_deinit) Buffer bytes = {0};
    if (!read_conf(path, &bytes))
        return false;
    const size_t size = bytes.size;
    for (ConfigError error; *nodes; nodes++) {
        if (config_edit_remove_peer(&bytes, path, *nodes, &error) < 0) {
            log_error("%s", error.text);
            return false;
        }
    }
    return bytes.size == size || write_conf(undo, path, &bytes);
}

static bool revoke_issued(Pki *pki, const ClusterFolder *folder, char *const *nodes) {
    for (; *nodes; nodes++) {
        char *name = (char *)config_find_peer(folder->config, *nodes)->name;
        const bool has_issued = pki_has_issued(pki, name);
        if (has_issued && !pki_revoke(pki, &name, 1))
            return false;
        if (!has_issued || has_foreign_certificate(folder, pki, name))
            log_warning("this CA did not issue the certificate of %s; have its own CA revoke it",
                        name);
    }
    return true;
}

static bool remove_nodes(const ClusterFolder *folder, char *const *nodes) {
    CLEANUP(pki_close) Pki pki;
    if (!pki_open(&pki, folder->certs)) {
        log_info("removing a node revokes it, which needs the CA's key; with another CA, revoke it "
                 "there and delete its [peer] section");
        return false;
    }
    Undo undo;
    undo_begin(&undo);
    bool done = watch(&undo, folder, PKI_REVOKED, "crl") && revoke_issued(&pki, folder, nodes);
    for (const char *path = (const char *)folder->conf_files.data; done && *path;
         path += strlen(path) + 1)
        done = remove_from_file(&undo, path, nodes);
    return undo_end(&undo, done);
}

static ExitStatus run_remove(const Invocation *invocation) {
    CLEANUP(cluster_folder_close) ClusterFolder folder;
    const ExitStatus status = cluster_folder_open(&folder, invocation);
    if (status != EXIT_DONE)
        return status;
    char *const *nodes = invocation->argv + 1;
    for (size_t i = 0; nodes[i]; i++)
        if (!cluster_folder_find(&folder, nodes[i]))
            return EXIT_FAILED;
    if (!remove_nodes(&folder, nodes))
        return EXIT_FAILED;
    const PkiPath list = pki_path(folder.certs, PKI_REVOKED, "crl");
    if (!is_same_file(folder.config->tls.crl, list.text))
        log_warning("the crl of [tls] is not %s, so the nodes will not see the revocation",
                    list.text);
    cluster_folder_print_next_steps(&folder);
    if (folder.config->node.runtime_dir) {
        puts("\nThen stop each node that has left.");
        return EXIT_DONE;
    }
    puts("\nThen stop each node that has left:");
    for (size_t i = 0; nodes[i]; i++)
        cluster_print_on_host(config_find_peer(folder.config, nodes[i]),
                              "systemctl disable --now bindermesh");
    return EXIT_DONE;
}

const Command command_add_node = {
    .name = "add-node",
    .arguments = "DIR NODE=ADDRESS...",
    .summary = "Add nodes to a cluster that was made with init",
    .details = "Issues a certificate for each node, adds a [peer] section for the node to\n"
               "DIR/bindermesh.conf, and prints the next steps. `bindermesh help init` explains\n"
               "ADDRESS. If the command fails, it leaves DIR unchanged.",
    .example = "bindermesh add-node cluster delta=delta.example",
    .min_arguments = 2,
    .max_arguments = COMMAND_ANY_NUMBER,
    .run = run_add,
};

const Command command_remove_node = {
    .name = "remove-node",
    .arguments = "DIR NODE...",
    .summary = "Remove nodes from a cluster, and revoke their certificates",
    .details = "Revokes every certificate that each node ever had, removes the node's [peer]\n"
               "section from DIR/bindermesh.conf and DIR/conf.d, and prints the next steps.\n"
               "Comment lines are kept. If the command fails, it leaves DIR unchanged.",
    .example = "bindermesh remove-node cluster delta",
    .min_arguments = 2,
    .max_arguments = COMMAND_ANY_NUMBER,
    .run = run_remove,
};
