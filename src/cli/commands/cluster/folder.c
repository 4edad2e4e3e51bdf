#include "cli/commands/cluster/folder.h"
#include "base/paths.h"
#include "cli/common/output.h"
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/file.h>

#define UNPACK "tar -xC " SYSCONFDIR "/bindermesh && bindermesh reload"
#define PLAIN_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-/:"

ExitStatus cluster_folder_locate(ClusterFolder *folder, const Invocation *invocation) {
    const char *path = invocation->argv[0];
    *folder = (ClusterFolder){.path = path, .lock_fd = -1};
    if (strchr(path, '=') && access(path, F_OK) < 0)
        return command_misused(invocation, "expected a folder before \"%s\"", path);
    if (!*path || paths_join(folder->conf, path, CONF_FILE) < 0 ||
        paths_join(folder->certs, path, CERTS_FOLDER) < 0)
        return command_misused(invocation, "bad folder \"%s\"", path);
    return EXIT_DONE;
}

ExitStatus cluster_folder_open(ClusterFolder *folder, const Invocation *invocation) {
    const ExitStatus status = cluster_folder_locate(folder, invocation);
    if (status != EXIT_DONE)
        return status;
    folder->lock_fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder->lock_fd < 0 || access(folder->conf, F_OK) < 0)
        return command_misused(invocation, "%s: %s; expected a folder that init wrote",
                               folder->conf, strerror(errno));
    flock(folder->lock_fd, LOCK_EX);
    ConfigError error;
    if (config_load_cluster(&folder->config, folder->conf, NULL, &error) < 0) {
        command_failed("%s", error.text);
        return EXIT_USAGE;
    }
    const int r = config_list_files(folder->conf, &folder->conf_files);
    return r < 0 ? command_failed("%s: %s", folder->path, strerror(-r)) : EXIT_DONE;
}

void cluster_folder_close(ClusterFolder *folder) {
    buffer_deinit(&folder->conf_files);
    config_free(folder->config);
    fd_close(&folder->lock_fd);
}

const PeerConfig *cluster_folder_find(const ClusterFolder *folder, const char *node) {
    const PeerConfig *peer = config_find_peer(folder->config, node);
    if (!peer)
        command_failed("%s has no node \"%s\"", folder->conf, node);
    return peer;
}

/* Prints the text as one word of a shell command. */
static void print_word(const char *text) {
    const char *quote = text[strspn(text, PLAIN_CHARACTERS)] ? "'" : "";
    /* Only a path can begin like an option. */
    printf("%s%s", *text == '-' ? "./" : "", quote);
    while (*text) {
        const int length = (int)strcspn(text, "'");
        output_text(COLOUR_NONE, "%.*s", length, text);
        text += length;
        if (*text == '\'') {
            fputs("'\\''", stdout);
            text++;
        }
    }
    fputs(quote, stdout);
}

static bool is_this_host(const char *node) {
    char host[HOST_NAME_MAX + 1] = "";
    gethostname(host, sizeof host - 1);
    *strchrnul(host, '.') = '\0';
    return strcasecmp(host, node) == 0;
}

static void print_on_host(const PeerConfig *node, const char *command) {
    if (is_this_host(node->name)) {
        puts(command);
        return;
    }
    fputs("ssh ", stdout);
    print_word(node->address.host ?: node->name);
    putchar(' ');
    print_word(command);
    putchar('\n');
}

void cluster_print_on_host(const PeerConfig *node, const char *command) {
    fputs("  ", stdout);
    print_on_host(node, command);
}

/* Nodes that share a host have a runtime folder each, and run from the cluster's folder. */
static bool runs_in_place(const Config *config, const char *stand_in) {
    return config->node.runtime_dir && strstr(config->node.runtime_dir, stand_in);
}

void cluster_folder_print_next_steps(const ClusterFolder *folder) {
    static const char stand_in[] = "NAME-OF-ANY-NODE";
    AUTO_CONFIG Config *config = NULL;
    ConfigError error;
    if (config_load_cluster(&config, folder->conf, stand_in, &error) < 0 || config->n_peers == 0)
        return;
    if (runs_in_place(config, stand_in)) {
        fputs("\nNext, start each new node that runs from this folder, and reload the others:\n"
              "  bindermeshd -c ",
              stdout);
        print_word(folder->conf);
        fputs(" --name NODE &\n  bindermesh -c ", stdout);
        print_word(folder->conf);
        puts(" --name NODE reload\nA node on another host gets its files from `bindermesh pack`.");
        return;
    }
    puts("\nNext, give each node its files and reload it, as root:");
    for (size_t i = 0; i < config->n_peers; i++) {
        fputs("  bindermesh pack ", stdout);
        print_word(folder->path);
        printf(" %s | ", config->peers[i].name);
        print_on_host(&config->peers[i], UNPACK);
    }
    puts("Where no node runs yet, start it with `systemctl enable --now bindermesh`.");
}
