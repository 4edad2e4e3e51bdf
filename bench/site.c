#include "site.h"

#include "base/paths.h"
#include "die.h"
#include "long-path.h"
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>

enum {
    LOG_TAIL_BYTES = 4096,
    FIRST_PORT = 17411,
    NODE_NAME_SIZE = 32,
};

static const char *root;
static int log_fd;

static void show_log(int status, UNUSED void *nothing) {
    char tail[LOG_TAIL_BYTES];
    const off_t end = lseek(log_fd, 0, SEEK_END);
    const ssize_t size = pread(log_fd, tail, sizeof(tail), MAX(end - LOG_TAIL_BYTES, 0));
    if (status != EXIT_SUCCESS && size > 0)
        fprintf(stderr, "The daemons' log ends with:\n%.*s", (int)size, tail);
}

void site_set_root(const char *folder) {
    char path[PATH_MAX];
    root = folder;
    must(paths_join(path, root, "daemons.log"), "name the log");
    log_fd = must_libc(open(path, O_RDWR | O_CREAT | O_TRUNC | O_APPEND | O_CLOEXEC, 0600),
                       "make the log");
    on_exit(show_log, NULL);
}

void site_init(Site *site) {
    *site = (Site){0};
    must(paths_join(site->folder, root, "XXXXXX"), "name a folder");
    /* A root node's bridge runs as another user. */
    must_libc(mkdtemp(site->folder) ? chmod(site->folder, 0755) : -1, "make a folder");
}

void site_deinit(Site *site) {
    for (size_t i = 0; i < site->n_daemons; i++)
        kill(site->daemons[i], SIGTERM);
    for (size_t i = 0; i < site->n_daemons; i++)
        if (!process_wait(site->daemons[i]))
            die("a daemon did not stop cleanly");
    site->n_daemons = 0;
}

static pid_t start_logged(const char *const *arguments) {
    return process_start(arguments, (int[]){-1, log_fd, log_fd});
}

static const char *node_name(char name[NODE_NAME_SIZE], size_t node) {
    snprintf(name, NODE_NAME_SIZE, "node%zu", node);
    return name;
}

void site_issue_certificates(const Site *site, size_t count) {
    char program[PATH_MAX], names[SITE_MAX_NODES][NODE_NAME_SIZE];
    const char *arguments[SITE_MAX_NODES + 5] = {process_locate(program, "bindermesh"), "cert",
                                                 "init", site->folder};
    if (!process_wait(start_logged(arguments)))
        die("cannot make a certificate authority");
    arguments[2] = "issue";
    for (size_t i = 0; i < count; i++)
        arguments[4 + i] = node_name(names[i], i);
    if (!process_wait(start_logged(arguments)))
        die("cannot issue certificates");
}

static FILE *create(char path[PATH_MAX], const Site *site, const char *name) {
    must(paths_join(path, site->folder, name), "name a file");
    FILE *file = fopen(path, "we");
    if (!file)
        die("cannot write %s: %s", path, strerror(errno));
    return file;
}

typedef struct Place {
    char host[sizeof("127.255.255.255")];
    uint16_t first_port;
} Place;

/* Addresses spell our pid, and ports count meshes, so that no two listen in one place. */
static Place place_new(void) {
    static unsigned meshes;
    const unsigned pid = (unsigned)getpid();
    Place place = {.first_port = (uint16_t)(FIRST_PORT + meshes++ % 256 * SITE_MAX_NODES)};
    snprintf(place.host, sizeof(place.host), "127.%u.%u.%u", (1 + (pid >> 16)) & 0xff,
             (pid >> 8) & 0xff, pid & 0xff);
    return place;
}

static void write_mesh(FILE *conf, const Site *site, const Place *place, size_t node,
                       size_t nodes) {
    fputs("[tls]\nca = ca.crt\ncert = %n.crt\nkey = %n.key\n[mesh]\nexport = bench.*\n", conf);
    for (size_t i = 0; i < nodes; i++) {
        fprintf(conf, "[peer node%zu]\n", i);
        if (!site->on_long_path || (i == 0 && node == 0))
            fprintf(conf, "address = %s:%zu\n", place->host, place->first_port + i);
        else if (i == 0)
            fprintf(conf, "address = 127.0.0.1:%u\n",
                    long_path_open(place->host, place->first_port));
    }
}

static const char *conf_name(char name[NODE_NAME_SIZE], size_t node) {
    snprintf(name, NODE_NAME_SIZE, "node%zu.conf", node);
    return name;
}

void site_configure(const Site *site, size_t nodes, const char *driver) {
    const Place place = place_new();
    if (nodes > 1)
        site_issue_certificates(site, nodes);
    for (size_t node = 0; node < nodes; node++) {
        char path[PATH_MAX], name[NODE_NAME_SIZE];
        FILE *conf = create(path, site, conf_name(name, node));
        fprintf(conf, "[node]\nruntime_dir = %%n\ndriver = %s\n", node == 0 ? driver : "userspace");
        if (site->transport)
            fprintf(conf, "transport = %s\n", site->transport);
        if (nodes > 1)
            write_mesh(conf, site, &place, node, nodes);
        must_libc(fclose(conf), "write a conf file");
    }
}

typedef struct NodeCommand {
    char program[PATH_MAX];
    char conf[PATH_MAX];
    char name[NODE_NAME_SIZE];
    const char *arguments[9];
} NodeCommand;

static const char *const *node_command(NodeCommand *command, const Site *site, size_t node,
                                       const char *program, const char *verb, const char *object) {
    *command = (NodeCommand){.arguments = {command->program, "-c", command->conf, "--name",
                                           command->name, verb, object}};
    process_locate(command->program, program);
    must(paths_join(command->conf, site->folder, conf_name(command->name, node)), "name a file");
    node_name(command->name, node);
    return command->arguments;
}

void site_start_nodes(Site *site, size_t count) {
    NodeCommand command;
    for (size_t i = 0; i < count; i++)
        site->daemons[site->n_daemons++] =
            start_logged(node_command(&command, site, i, "bindermeshd", NULL, NULL));
    for (size_t i = 0; i < count; i++)
        if (!process_wait(start_logged(
                node_command(&command, site, i, "bindermesh", "wait", "--timeout=60"))))
            die("%s did not start", command.name);
}

void site_init_with_nodes(Site *site, size_t count) {
    site_init(site);
    site_configure(site, count, "userspace");
    site_start_nodes(site, count);
}

void site_start_bus(Site *site) {
    char path[PATH_MAX], address;
    FILE *conf = create(path, site, "bus.conf");
    fprintf(conf,
            "<busconfig><listen>unix:path=%s/bus</listen><policy context=\"default\">"
            "<allow own=\"*\"/><allow send_destination=\"*\"/><allow receive_sender=\"*\"/>"
            "</policy></busconfig>\n",
            site->folder);
    must_libc(fclose(conf), "write the conf file");

    /* It prints its address once it listens. */
    int ends[2];
    must_libc(pipe2(ends, O_CLOEXEC), "make a pipe");
    const char *const arguments[] = {"dbus-daemon",   "--nofork", "--nosyslog", "--print-address",
                                     "--config-file", path,       NULL};
    site->daemons[site->n_daemons++] = process_start(arguments, (int[]){-1, ends[1], log_fd});
    close(ends[1]);
    do {
        if (read(ends[0], &address, 1) != 1)
            die("dbus-daemon did not start");
    } while (address != '\n');
    close(ends[0]);
}

Worker site_start_worker(const Site *site, size_t node) {
    NodeCommand command;
    char worker[PATH_MAX];
    process_locate(worker, site->worker ? site->worker : "bench/binder-worker");
    node_command(&command, site, node, "bindermesh", "run",
                 site->intercepts ? "--attach=intercept" : "--attach=auto");
    command.arguments[ARRAY_SIZE(command.arguments) - 2] = worker;
    return worker_start(command.arguments);
}

void site_add_daemons(const Site *site, Group *group) {
    for (size_t i = 0; i < site->n_daemons; i++)
        group_add_family(group, site->daemons[i]);
    if (site->intercepts)
        group_add_agents(group, site->folder);
}
