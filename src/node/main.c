/* bindermeshd: the command line, and what is done once before the node's processes start. */
#include "base/file.h"
#include "base/log.h"
#include "node/driver.h"
#include "node/inheritance.h"
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>

typedef enum Task {
    TASK_RUN,
    TASK_CHECK,
    TASK_PRINT,
    TASK_HELP,
    TASK_VERSION,
    TASK_MISUSED,
} Task;

static const char help[] =
    "Usage: bindermeshd [-c FILE] [--name NODE] [--user USER] [--check | --print-config]\n"
    "\n"
    "Runs a node (this host's bindermesh daemons) in the foreground, and logs on\n"
    "stderr. SIGTERM stops the node. `bindermesh reload` or SIGHUP makes it reread\n"
    "the conf file and the certificates. After an upgrade, `bindermesh restart`\n"
    "switches it to the new version.\n"
    "\n"
    "  -c, --conf FILE    the conf file; by default $" CONFIG_VARIABLE ", or else\n"
    "                     " SYSCONFDIR "/bindermesh/bindermesh.conf\n"
    "  --name NODE        this node's name; by default the name in the conf file,\n"
    "                     or else the short host name\n"
    "  --user USER        the user that the daemons run as when root starts them,\n"
    "                     unless the conf file sets one\n"
    "  --check            check the conf file and the certificates, and exit\n"
    "  --print-config     print the settings in effect, and exit\n"
    "  -h, --help         print this text\n"
    "  --version          print the version\n"
    "\n"
    "Exit status: 0 success, 1 failure, 2 invalid command line or conf file.\n"
    "\n"
    "Example:\n"
    "  bindermeshd -c cluster/bindermesh.conf --name alpha\n";

static Task misused(const char *problem, const char *word) {
    log_error("%s \"%s\"; see bindermeshd --help", problem, word);
    return TASK_MISUSED;
}

static Task read_arguments(int argc, char **argv, Source *source) {
    static const struct option options[] = {
        {"conf", required_argument, NULL, 'c'},          {"name", required_argument, NULL, 'n'},
        {"user", required_argument, NULL, 'u'},          {"check", no_argument, NULL, TASK_CHECK},
        {"print-config", no_argument, NULL, TASK_PRINT}, {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, TASK_VERSION},    {0},
    };
    Task task = TASK_RUN;
    for (int option = 0; (option = getopt_long(argc, argv, ":c:h", options, NULL)) != -1;) {
        if (option == 'c')
            source->path = optarg;
        else if (option == 'n')
            source->name = optarg;
        else if (option == 'u')
            source->user = optarg;
        else if (option == 'h')
            return TASK_HELP;
        else if (option == ':')
            return misused("a value must follow", argv[optind - 1]);
        else if (option == '?')
            return misused("unknown option", argv[optind - 1]);
        else if (task != TASK_RUN && task != (Task)option)
            return misused("one task at a time, so no", argv[optind - 1]);
        else
            task = (Task)option;
    }
    return optind < argc ? misused("unexpected argument", argv[optind]) : task;
}

static int print(const char *text) {
    const int r = file_write_all(STDOUT_FILENO, text, strlen(text));
    if (r < 0)
        log_error("cannot write the output: %s", strerror(-r));
    return r < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int print_config(const Config *config) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (config_print(config, &text) == 0)
        return print((const char *)text.data);
    log_error("%s", strerror(ENOMEM));
    return EXIT_FAILURE;
}

static int reject(const ConfigError *error) {
    log_error("%s", error->text);
    return EXIT_USAGE;
}

static int check(const Node *node) {
    const Config *config = node->settings.config;
    ConfigError error;
    if (settings_check_tls(&node->settings, &node->facts, &error) < 0)
        return reject(&error);
    LIST_FOR_EACH (note, &config->notes, ConfigNote, link) {
        log_info("%s", note->text);
    }
    log_info("%s: good for node %s, with %zu peer%s", config->path ?: "no conf file",
             config->node.name, config->n_peers, config->n_peers == 1 ? "" : "s");
    return EXIT_SUCCESS;
}

static int run_reaper(Reaper *reaper, Runtime *runtime, int signal_fd) {
    for (;;) {
        Program program = {.fd = -1};
        const int status = reaper_wait(reaper, signal_fd, &program.fd);
        if (program.fd < 0) {
            reaper_deinit(reaper);
            runtime_close(runtime);
            return status;
        }
        const int r = inheritance_execute(&program, inheritance_describe_reaper(reaper, runtime));
        log_warning("the first process stays with the old program: %s", strerror(-r));
        fd_close(&program.fd);
    }
}

static int run_supervisor(Node *node, int signal_fd) {
    const int status = node_run(node, signal_fd);
    runtime_close(&node->runtime);
    return status;
}

static int run(Node *node, int signal_fd) {
    /* Reloads happen in the runtime folder, and the Config that holds this path will be freed. */
    const Config *config = node->settings.config;
    snprintf(node->conf_path, sizeof node->conf_path, "%s", config->path ?: "");
    node->source.path = config->path ? node->conf_path : NULL;
    programs_locate_own(node->program);
    if (driver_choose(config, &node->facts) < 0 ||
        runtime_open(&node->runtime, config->node.runtime_dir) < 0)
        return EXIT_FAILURE;

    node->reaper_pid = getpid();
    CLEANUP(reaper_deinit) Reaper reaper;
    const int r = reaper_fork(&reaper, &node->reaper_fd);
    if (r > 0)
        return run_reaper(&reaper, &node->runtime, signal_fd);
    if (r == 0) {
        programs_hold();
        return run_supervisor(node, signal_fd);
    }
    log_error("cannot start the supervisor: %s", strerror(-r));
    runtime_close(&node->runtime);
    return EXIT_FAILURE;
}

/* Goes on where the program that executed this one left off. */
static int resume(Node *node, Task task, json_t *inheritance) {
    if (task == TASK_CHECK)
        return restart_try(node, inheritance);
    AUTO_CLOSE int signal_fd = reaper_catch_signals();
    if (json_object_get(inheritance, "supervisor")) {
        prctl(PR_SET_NAME, program_invocation_short_name);
        CLEANUP(reaper_deinit) Reaper reaper;
        inheritance_adopt_reaper(&reaper, &node->runtime, inheritance);
        return run_reaper(&reaper, &node->runtime, signal_fd);
    }
    reaper_resume_supervisor();
    programs_hold();
    /* Catching the signals has discarded one that was pending. */
    raise(SIGCHLD);
    return restart_resume(node, inheritance) < 0 ? EXIT_FAILURE : run_supervisor(node, signal_fd);
}

static int perform(Node *node, Task task) {
    /* From here on a SIGHUP waits its turn, and does not end a node that is starting. */
    AUTO_CLOSE int signal_fd = task == TASK_RUN ? reaper_catch_signals() : -1;
    if (task == TASK_RUN && signal_fd < 0) {
        log_error("cannot catch signals: %s", strerror(-signal_fd));
        return EXIT_FAILURE;
    }
    ConfigError error;
    if (settings_load_conf(&node->settings, &node->source, &error) < 0)
        return reject(&error);
    if (task == TASK_PRINT)
        return print_config(node->settings.config);
    if (settings_complete(&node->settings, &error) < 0)
        return reject(&error);
    settings_choose_accounts(node->settings.config, &node->facts);
    return task == TASK_CHECK ? check(node) : run(node, signal_fd);
}

/* Otherwise a socket could take the place of stderr, and get the log. */
static void fill_standard_fds(void) {
    int fd = -1;
    while ((fd = open("/dev/null", O_RDWR)) >= 0 && fd <= STDERR_FILENO)
        continue;
    fd_close(&fd);
}

int main(int argc, char **argv) {
    log_set_name("bindermeshd");
    fill_standard_fds();
    Node node = {.broker_fd = -1, .status_fd = -1, .reaper_fd = -1};
    list_init(&node.processes);
    reload_init(&node.reload);
    restart_init(&node.restart);
    json_auto_t *inheritance = inheritance_take(argv);
    const Task task = read_arguments(argc, argv, &node.source);
    if (task == TASK_MISUSED)
        return EXIT_USAGE;
    if (task == TASK_HELP || task == TASK_VERSION)
        return print(task == TASK_HELP ? help : "bindermeshd " PACKAGE_VERSION "\n");
    const int status = inheritance ? resume(&node, task, inheritance) : perform(&node, task);
    settings_deinit(&node.settings);
    return status;
}
