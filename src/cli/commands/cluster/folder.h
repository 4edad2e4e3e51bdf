/* The folder that `init` writes: a cluster's conf file, its drop-ins and its certificates. */
#pragma once

#include "cli/common/command.h"
#include "config/config.h"
#include <limits.h>

#define CONF_FILE "bindermesh.conf"
#define CERTS_FOLDER "certs"

typedef struct ClusterFolder {
    const char *path;
    char conf[PATH_MAX];
    char certs[PATH_MAX];
    int lock_fd;
    Config *config;    /* from config_load_cluster */
    Buffer conf_files; /* from config_list_files */
} ClusterFolder;

/* Fills in the paths alone, from the first argument. */
ExitStatus cluster_folder_locate(ClusterFolder *folder, const Invocation *invocation);

/*
 * Also reads the conf file. Other commands on the folder wait until cluster_folder_close, which
 * is due even after a failure.
 */
ExitStatus cluster_folder_open(ClusterFolder *folder, const Invocation *invocation);
void cluster_folder_close(ClusterFolder *folder);

/* NULL, with a message, if the cluster has no such node. */
const PeerConfig *cluster_folder_find(const ClusterFolder *folder, const char *node);

/* Prints the commands that give each node its files, as the conf file lists them now. */
void cluster_folder_print_next_steps(const ClusterFolder *folder);
/* Prints, indented, a command that runs `command` on the node's host. */
void cluster_print_on_host(const PeerConfig *node, const char *command);
