#include "base/file.h"
#include "base/log.h"
#include "cli/commands/cluster/folder.h"
#include "cli/commands/commands.h"
#include "cli/pki/authority.h"
#include "tls/bundle.h"
#include "tls/pem.h"
#include <errno.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>

typedef struct Pack {
    const ClusterFolder *folder;
    Settings files; /* of the node, whose conf it borrows */
    Buffer ca_key;  /* empty if the folder has none */
    Buffer words;   /* tar's arguments, as an array of pointers */
} Pack;

static void pack_deinit(Pack *pack) {
    pack->files.config = NULL;
    settings_deinit(&pack->files);
    pem_wipe(&pack->ca_key);
    buffer_deinit(&pack->words);
}

static ExitStatus add_word(Pack *pack, const char *word) {
    return buffer_append(&pack->words, &word, sizeof word) < 0
               ? command_failed("%s", strerror(ENOMEM))
               : EXIT_DONE;
}

static bool has_word(const Pack *pack, const char *word) {
    const char *const *words = (const char *const *)pack->words.data;
    for (size_t i = 0; i < pack->words.size / sizeof *words; i++)
        if (strcmp(words[i], word) == 0)
            return true;
    return false;
}

/* The path from the conf file's folder, or NULL if the file lies elsewhere. */
static const char *find_inside(const char *conf, const char *path) {
    const size_t length = strlen(conf) - strlen(CONF_FILE);
    return strncmp(path, conf, length) == 0 && !strstr(path + length - 1, "/../") ? path + length
                                                                                  : NULL;
}

static bool is_key_of_ca(const Pack *pack, const EVP_PKEY *key) {
    CLEANUP(bundle_deinit) Bundle own;
    CLEANUP(bundle_deinit) Bundle trusted;
    bundle_read(&own, &pack->ca_key, NULL);
    bundle_read(&trusted, &pack->files.tls[TLS_FILE_CA], &pack->files.tls[TLS_FILE_PASSPHRASE]);
    bool found = own.key && EVP_PKEY_eq(own.key, key) == 1;
    for (int i = 0; !found && i < sk_X509_num(trusted.certificates); i++) {
        X509 *certificate = sk_X509_value(trusted.certificates, i);
        /* A node's self-signed certificate is in `ca` too. */
        found = !certificate_names(certificate, pack->files.config->node.name) &&
                X509_check_private_key(certificate, key) == 1;
    }
    return found;
}

/* The key is looked for by content, since a link, a copy or a combined file can have any name. */
static ExitStatus check_secrets(const Pack *pack, const char *path, const Buffer *bytes,
                                bool may_hold_key) {
    CLEANUP(bundle_deinit) Bundle bundle;
    if (bundle_read(&bundle, bytes, &pack->files.tls[TLS_FILE_PASSPHRASE]) < 0)
        return command_failed("%s", strerror(ENOMEM));
    if ((pack->ca_key.size > 0 && bytes->size > 0 &&
         memmem(bytes->data, bytes->size, pack->ca_key.data, pack->ca_key.size)) ||
        (bundle.key && is_key_of_ca(pack, bundle.key)))
        return command_failed("%s holds the CA's key, which must not reach a node", path);
    if (!may_hold_key && (bundle.key || bundle.is_locked))
        return command_failed("%s holds a private key, and every node would get it", path);
    if (bundle.has_other_key || (bundle.key && bundle.is_locked))
        return command_failed("%s holds more than one private key; a node gets only its own", path);
    return EXIT_DONE;
}

static ExitStatus add_conf_files(Pack *pack) {
    const ClusterFolder *folder = pack->folder;
    ExitStatus status = EXIT_DONE;
    for (const char *path = (const char *)folder->conf_files.data; status == EXIT_DONE && *path;
         path += strlen(path) + 1) {
        CLEANUP(buffer_deinit) Buffer bytes = {0};
        const int r = file_read(path, CONFIG_MAX_SIZE, &bytes);
        if (r < 0)
            return command_failed("cannot read %s: %s", path, strerror(-r));
        status = check_secrets(pack, path, &bytes, false)
                     ?: add_word(pack, path + strlen(folder->conf) - strlen(CONF_FILE));
    }
    return status;
}

static ExitStatus read_tls_files(Pack *pack) {
    const Config *config = pack->files.config;
    for (TlsFile file = 0; file < TLS_FILE_COUNT; file++) {
        const char *path = tls_file_path(config, file);
        if (path && !find_inside(config->path, path)) {
            log_warning("%s is outside the folder, and so not in the pack; the node needs its own",
                        path);
        } else if (path) {
            const int r = file_read(path, TLS_FILE_MAX_SIZE, &pack->files.tls[file]);
            if (r < 0)
                return command_failed("cannot read %s: %s", path, strerror(-r));
        }
    }
    return EXIT_DONE;
}

static ExitStatus add_tls_files(Pack *pack) {
    const Config *config = pack->files.config;
    ExitStatus status = EXIT_DONE;
    for (TlsFile file = 0; status == EXIT_DONE && file < TLS_FILE_COUNT; file++) {
        const char *path = tls_file_path(config, file);
        const char *name = path ? find_inside(config->path, path) : NULL;
        if (!name)
            continue;
        const bool is_own =
            strcmp(path, config->tls.key) == 0 || strcmp(path, config->tls.cert) == 0;
        status = check_secrets(pack, path, &pack->files.tls[file], is_own);
        if (status == EXIT_DONE && !has_word(pack, name))
            status = add_word(pack, name);
    }
    return status;
}

/* If [tls] names one node's files outright, the others must not get its key. */
static ExitStatus check_identity(const Pack *pack) {
    const Settings *files = &pack->files;
    if (files->tls[TLS_FILE_CERT].size == 0 || files->tls[TLS_FILE_KEY].size == 0)
        return EXIT_DONE;
    Fault fault;
    CLEANUP(certificates_free)
    Certificates *chain = bundle_load_certificates(files, TLS_FILE_CERT, &fault);
    const char *node = files->config->node.name;
    AUTO_KEY EVP_PKEY *key = bundle_load_key(files, &fault);
    certificates_put_own_first(chain, node, key);
    if (chain && !certificate_names(sk_X509_value(chain, 0), node))
        return command_failed(
            "%s is not a certificate for %s; write %%n for the node's name in [tls]",
            files->config->tls.cert, node);
    if (chain && key && X509_check_private_key(sk_X509_value(chain, 0), key) != 1)
        return command_failed("%s is not the key of %s", files->config->tls.key,
                              files->config->tls.cert);
    return EXIT_DONE;
}

static ExitStatus run_tar(Pack *pack) {
    char *const *words = (char *const *)pack->words.data;
    pid_t pid = 0;
    int status = 0;
    unsetenv("TAR_OPTIONS");
    const int error = posix_spawnp(&pid, "tar", NULL, NULL, words, environ);
    if (error)
        return command_failed("cannot run tar: %s", strerror(error));
    if (waitpid(pid, &status, 0) < 0 || status != 0)
        return command_failed("tar did not write the whole pack");
    return EXIT_DONE;
}

static ExitStatus write_pack(const ClusterFolder *folder, Config *config) {
    CLEANUP(pack_deinit) Pack pack = {.folder = folder, .files.config = config};
    const PkiPath ca_key = pki_path(folder->certs, PKI_CA, "key");
    file_read(ca_key.text, TLS_FILE_MAX_SIZE, &pack.ca_key);
    /* The packer's uid may be somebody else's on the node's host. */
    const char *const start[] = {"tar",
                                 "--create",
                                 "--file=-",
                                 "--owner=root:0",
                                 "--group=root:0",
                                 "--mode=go-w",
                                 "--dereference",
                                 "--hard-dereference",
                                 "--no-unquote",
                                 "--directory",
                                 folder->path,
                                 "--"};
    if (buffer_append(&pack.words, start, sizeof start) < 0)
        return command_failed("%s", strerror(ENOMEM));
    return read_tls_files(&pack) ?: add_conf_files(&pack) ?: add_tls_files(&pack) ?: check_identity(&pack)
           ?: add_word(&pack, NULL) ?: run_tar(&pack);
}

static ExitStatus run(const Invocation *invocation) {
    CLEANUP(cluster_folder_close) ClusterFolder folder;
    const ExitStatus status = cluster_folder_open(&folder, invocation);
    if (status != EXIT_DONE)
        return status;
    const PeerConfig *node = cluster_folder_find(&folder, invocation->argv[1]);
    if (!node)
        return EXIT_FAILED;
    if (isatty(STDOUT_FILENO))
        return command_misused(invocation,
                               "a pack holds the node's key; send it to a file or a pipe");
    AUTO_CONFIG Config *config = NULL;
    ConfigError error;
    if (config_load_cluster(&config, folder.conf, node->name, &error) < 0)
        return command_failed("%s", error.text);
    return write_pack(&folder, config);
}

const Command command_pack = {
    .name = "pack",
    .arguments = "DIR NODE",
    .summary = "Write a tar archive of the files that one node needs",
    .details = "The archive goes to standard output. It holds the conf file, conf.d/*.conf, and\n"
               "the files in DIR that [tls] names for NODE. It never holds the CA's key.",
    .example = "bindermesh pack cluster beta | ssh beta tar -xC /etc/bindermesh",
    .min_arguments = 2,
    .max_arguments = 2,
    .run = run,
};
